//! The standing questions that a scope comes down to.

use std::collections::HashSet;

use super::ask::{Answer, Contact};
use super::scope::{Filter, Scope};
use crate::endpoint::{Endpoint, Rank};

/// No real rack has this name, so only a server that ignores filters lists nodes for it.
const IMPOSSIBLE_RACK: &str = "alternator-lb-no-such-rack";
const FILTERS_IGNORED: &str = "the server ignores `dc=` and `rack=`, which need ScyllaDB 2025.1: \
                               scopes and zones have no effect";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Its nodes are members, of this rank.
    Members(Rank),
    /// Its nodes are only asked, so that discovery outlives a whole rack.
    Contacts,
    /// Its nodes are in the caller's zone.
    Zone,
    /// Finds out whether the server honours filters.
    FilterCheck,
}

pub(super) struct Query {
    pub(super) purpose: Purpose,
    pub(super) filter: Filter,
    pub(super) seeds: Vec<Endpoint>,
    /// Whether this follows the datacenter of its own seeds, and so must ask no other's nodes.
    follows_seeds: bool,
    /// The last answer.
    nodes: Option<Vec<Endpoint>>,
    /// The last answer that had nodes.
    pub(super) known: Vec<Endpoint>,
    pub(super) responder: Option<Contact>,
    pub(super) problem: Option<String>,
    warning: Option<String>,
    pub(super) is_running: bool,
    /// Whether the last answer stands without being asked for again.
    is_settled: bool,
}

impl Query {
    fn new(purpose: Purpose, filter: Filter, seeds: &[Endpoint]) -> Self {
        Self {
            purpose,
            filter,
            seeds: seeds.to_vec(),
            follows_seeds: false,
            nodes: None,
            known: Vec::new(),
            responder: None,
            problem: None,
            warning: None,
            is_running: false,
            is_settled: false,
        }
    }

    pub(super) fn nodes(&self) -> &[Endpoint] {
        self.nodes.as_deref().unwrap_or_default()
    }

    /// A query without seeds has been merged into another.
    pub(super) fn is_due(&self) -> bool {
        !self.is_running && !self.seeds.is_empty() && !self.is_settled
    }

    pub(super) fn is_in_scope(&self) -> bool {
        matches!(self.purpose, Purpose::Members(rank) if rank.tier != Rank::OUT_OF_SCOPE)
    }

    pub(super) fn has_nodes_in_scope(&self) -> bool {
        self.is_in_scope() && !self.nodes().is_empty()
    }

    /// A filter without a datacenter means the responder's, so then it matters who is asked.
    pub(super) fn may_ask_nodes_of(&self, other: &Self) -> bool {
        match self.filter.datacenter {
            Some(_) => true,
            None if self.follows_seeds => std::ptr::eq(self, other),
            None if other.follows_seeds => self.known.is_empty(),
            None => other.filter.datacenter.is_none(),
        }
    }

    /// Returns the responder, if the answer was good and is still wanted.
    pub(super) fn record(&mut self, answer: Answer) -> Option<Contact> {
        self.is_running = false;
        if self.seeds.is_empty() {
            return None;
        }
        self.problem = answer.as_ref().err().cloned();
        let (listing, responder) = answer.ok()?;
        if !listing.nodes.is_empty() {
            self.known.clone_from(&listing.nodes);
        }
        (self.nodes, self.warning) = (Some(listing.nodes), listing.warning);
        self.is_settled = self.purpose == Purpose::FilterCheck;
        Some(responder)
    }

    /// Takes over the seeds of `duplicate` if both follow the same datacenter for the same purpose.
    pub(super) fn merge_if_duplicate(&mut self, duplicate: &mut Self) {
        let is_alike =
            self.follows_seeds && duplicate.follows_seeds && self.purpose == duplicate.purpose;
        if !is_alike || duplicate.seeds.is_empty() {
            return;
        }
        let ours: HashSet<_> = self.known.iter().map(Endpoint::url).collect();
        if duplicate.known.iter().chain(&duplicate.seeds).any(|node| ours.contains(node.url())) {
            self.seeds.append(&mut duplicate.seeds);
            *duplicate = Self::new(duplicate.purpose, Filter::default(), &[]);
        }
    }

    /// Schedules the filter check again if it found that the server ignores filters.
    pub(super) fn repeat_failed_check(&mut self) {
        self.is_settled &= self.nodes().is_empty();
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let finding = match (self.purpose, self.nodes.as_deref()) {
            (Purpose::FilterCheck, Some([_, ..])) => Some(FILTERS_IGNORED.to_owned()),
            (Purpose::Members(_) | Purpose::Zone, Some([])) => {
                Some(format!("{} matches no live node; check the spelling", self.filter))
            }
            _ => None,
        };
        self.problem.iter().chain(&self.warning).cloned().chain(finding)
    }
}

/// With `whole_datacenter`, the rest of a rack's datacenter are members too, though out of scope.
pub(super) fn plan(
    scope: &Scope,
    seeds: &[Endpoint],
    zone: Option<&str>,
    whole_datacenter: bool,
) -> Vec<Query> {
    let mut queries = Vec::new();
    for (tier, link) in (0..).zip(&scope.chain) {
        let purpose = Purpose::Members(Rank { tier, home: tier == 0 });
        for filter in link {
            if filter.is_empty() {
                let per_seed =
                    seeds.chunks(1).map(|seed| Query::new(purpose, Filter::default(), seed));
                queries.extend(per_seed.map(|query| Query { follows_seeds: true, ..query }));
            } else {
                queries.push(Query::new(purpose, filter.clone(), seeds));
            }
        }
    }
    let first = &scope.chain[0][0];
    let in_first_datacenter = |rack: Option<&str>| Filter {
        datacenter: first.datacenter.clone(),
        rack: rack.map(str::to_owned),
    };
    if first.rack.is_some() {
        let out_of_scope = Purpose::Members(Rank { tier: Rank::OUT_OF_SCOPE, home: true });
        let purpose = if whole_datacenter { out_of_scope } else { Purpose::Contacts };
        queries.push(Query::new(purpose, in_first_datacenter(None), seeds));
    }
    if zone.is_some() {
        queries.push(Query::new(Purpose::Zone, in_first_datacenter(zone), seeds));
    }
    if queries.iter().any(|query| !query.filter.is_empty()) {
        queries.push(Query::new(
            Purpose::FilterCheck,
            in_first_datacenter(Some(IMPOSSIBLE_RACK)),
            seeds,
        ));
    }
    queries
}
