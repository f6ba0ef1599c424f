//! Discovery through Alternator's `/localnodes`.
//!
//! One reply covers one datacenter or rack, so a scope becomes several standing queries. Each
//! runs at its own pace, and the members are the union of their last answers.

mod ask;
mod listing;
mod query;
mod scope;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

pub use scope::Scope;
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::ask::{Contact, Question};
use self::listing::Listing;
use self::query::{Purpose, Query};
use super::{Discover, Translation};
use crate::endpoint::{Endpoint, Rank};
use crate::error::{BoxError, Error, require};
use crate::transport::Connector;

/// How long a known node may be silent before another is asked as well.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long the first list waits for the other queries, so that it is usually whole.
const FIRST_LIST_GRACE: Duration = Duration::from_millis(50);
/// Known nodes asked in one poll, and how many of them come before the seeds.
const CONTACTS: usize = 12;
const CONTACTS_BEFORE_SEEDS: usize = 3;
/// One poll in this many leaves the last responder, whose view could be cut off from the rest.
const LOYALTY: u32 = 30;

type Answer = Result<(Listing, Contact), String>;

pub(crate) struct LocalNodes {
    queries: Vec<Query>,
    running: JoinSet<(usize, Answer)>,
    connector: Connector,
    translation: Translation,
    reported: Vec<Endpoint>,
    /// Set when an answer has come in between polls and changed the list.
    has_news: bool,
}

impl LocalNodes {
    /// Nodes of rack `zone` are labelled with it. With `whole_datacenter`, a rack scope also
    /// lists the rest of its datacenter, out of scope but at home, for key affinity.
    pub(crate) fn new(
        seeds: &[Endpoint],
        scope: &Scope,
        zone: Option<&str>,
        whole_datacenter: bool,
        connector: Connector,
        translation: Translation,
    ) -> Result<Self, Error> {
        require(!seeds.is_empty(), "seed", "at least one is needed")?;
        let same_scheme = seeds
            .iter()
            .all(|seed| seed.transport() == seeds[0].transport());
        require(same_scheme, "seed", "some are http:// and some https://")?;
        seeds.iter().try_for_each(|seed| connector.check(seed))?;
        scope.validate()?;
        let queries = query::plan(scope, seeds, zone, whole_datacenter);
        Ok(Self {
            queries,
            running: JoinSet::new(),
            connector,
            translation,
            reported: Vec::new(),
            has_news: false,
        })
    }

    fn start(&mut self, index: usize) {
        let responder = self.queries[index]
            .responder
            .take()
            .filter(|_| fastrand::u32(..LOYALTY) > 0);
        let query = &self.queries[index];
        // A filter without a datacenter means the responder's, so it must matter who is asked.
        let may_ask = |other: &&Query| match query.filter.datacenter {
            Some(_) => true,
            None if query.follows_seeds => std::ptr::eq(*other, query),
            None => {
                other.filter.datacenter.is_none()
                    && (!other.follows_seeds || query.known.is_empty())
            }
        };
        let known = self
            .queries
            .iter()
            .filter(may_ask)
            .flat_map(|other| &other.known);
        let mut known = fastrand::choose_multiple(known, CONTACTS);
        fastrand::shuffle(&mut known);
        let (early, late) = known.split_at(known.len().min(CONTACTS_BEFORE_SEEDS));

        let contact = |seed: &Endpoint, address| Contact {
            address,
            seed: seed.clone(),
            connection: None,
        };
        let node = |node: &&Endpoint| contact(node, self.translation.apply((*node).clone()));
        let seeds = query.seeds.iter().map(|seed| contact(seed, seed.clone()));
        let mut addresses = HashSet::new();
        let contacts = responder
            .into_iter()
            .chain(early.iter().map(node))
            .chain(seeds)
            .chain(late.iter().map(node));
        let question = Question {
            contacts: contacts
                .filter(|contact| addresses.insert(contact.address.url().to_owned()))
                .collect(),
            filter: query.filter.clone(),
            head_start: if known.is_empty() {
                Duration::ZERO
            } else {
                HEAD_START
            },
            connector: self.connector.clone(),
        };
        self.queries[index].is_running = true;
        self.running
            .spawn(async move { (index, question.ask().await) });
    }

    /// Files the next answer, and says whether it was a good one about nodes in scope.
    async fn next_answer(&mut self) -> Option<bool> {
        let (index, answer) = self.running.join_next().await?.ok()?;
        let query = &mut self.queries[index];
        query.is_running = false;
        if query.seeds.is_empty() {
            return Some(false);
        }
        query.problem = answer.as_ref().err().cloned();
        let Ok((listing, responder)) = answer else {
            return Some(false);
        };
        if !listing.nodes.is_empty() {
            query.known.clone_from(&listing.nodes);
        }
        // A node that has left the cluster may go on answering for a while.
        let is_listed = listing
            .nodes
            .iter()
            .any(|node| self.translation.apply(node.clone()).url() == responder.address.url());
        query.responder = (is_listed || !query.filter.is_empty()).then_some(responder);
        (query.nodes, query.warning) = (Some(listing.nodes), listing.warning);
        let is_in_scope = query.is_in_scope();
        self.absorb_twins(index);
        Some(is_in_scope)
    }

    /// Seeds that turn out to share a datacenter need only one query between them.
    fn absorb_twins(&mut self, index: usize) {
        let query = &self.queries[index];
        if !query.follows_seeds {
            return;
        }
        let (purpose, nodes) = (
            query.purpose,
            query.known.iter().cloned().collect::<HashSet<_>>(),
        );
        let mut seeds = Vec::new();
        for (_, twin) in self
            .queries
            .iter_mut()
            .enumerate()
            .filter(|(other, _)| *other != index)
        {
            let overlaps = twin
                .known
                .iter()
                .chain(&twin.seeds)
                .any(|node| nodes.contains(node));
            if twin.follows_seeds && twin.purpose == purpose && overlaps {
                seeds.append(&mut twin.seeds);
                twin.known.clear();
                (twin.nodes, twin.responder, twin.problem, twin.warning) = (None, None, None, None);
            }
        }
        self.queries[index].seeds.append(&mut seeds);
    }

    fn members(&self) -> Vec<Endpoint> {
        let mut members = BTreeMap::<&str, (Endpoint, Rank)>::new();
        for query in &self.queries {
            let Purpose::Members(rank) = query.purpose else {
                continue;
            };
            for node in query.nodes() {
                let (_, best) = members
                    .entry(node.id())
                    .or_insert_with(|| (node.clone(), rank));
                *best = Rank {
                    tier: best.tier.min(rank.tier),
                    home: best.home || rank.home,
                };
            }
        }
        for query in self
            .queries
            .iter()
            .filter(|query| query.purpose == Purpose::Zone)
        {
            for node in query.nodes() {
                if let (Some((member, _)), Some(rack)) =
                    (members.get_mut(node.id()), &query.filter.rack)
                {
                    *member = node.clone().with_zone(rack);
                }
            }
        }
        members
            .into_values()
            .map(|(node, rank)| node.with_rank(rank))
            .collect()
    }

    fn has_nodes_in_scope(&self) -> bool {
        self.queries
            .iter()
            .any(|query| query.is_in_scope() && !query.nodes().is_empty())
    }

    /// Polls until there is a list to report. Slower queries go on, and end up in `changed`.
    async fn poll(&mut self) -> bool {
        for index in 0..self.queries.len() {
            if self.queries[index].is_due() {
                self.start(index);
            }
        }
        while let Some(is_good) = self.next_answer().await {
            if is_good && self.has_nodes_in_scope() {
                if self.reported.is_empty() {
                    let rest = async { while self.next_answer().await.is_some() {} };
                    timeout(FIRST_LIST_GRACE, rest).await.ok();
                }
                return true;
            }
        }
        false
    }
}

impl Discover for LocalNodes {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        if !std::mem::take(&mut self.has_news) && !self.poll().await {
            return Err(self.warnings().join("; ").into());
        }
        let members = self.members();
        if !self.reported.is_empty() && members != self.reported {
            // Nodes come and go during an upgrade, which may bring support for filters.
            let checks = self
                .queries
                .iter_mut()
                .filter(|query| query.purpose == Purpose::FilterCheck);
            checks
                .filter(|check| !check.nodes().is_empty())
                .for_each(|check| check.nodes = None);
        }
        self.reported.clone_from(&members);
        Ok(members)
    }

    async fn changed(&mut self) {
        let warnings = self.warnings();
        while self.next_answer().await.is_some() {
            let is_news = self.members() != self.reported || self.warnings() != warnings;
            if is_news
                && self.has_nodes_in_scope()
                && self.queries.iter().any(|query| {
                    query.is_in_scope() && query.problem.is_none() && query.nodes.is_some()
                })
            {
                self.has_news = true;
                return;
            }
        }
        std::future::pending().await
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = BTreeSet::new();
        for query in &self.queries {
            warnings.extend(query.problem.iter().chain(&query.warning).cloned());
            match (query.purpose, query.nodes.as_deref()) {
                (Purpose::FilterCheck, Some([_, ..])) => warnings.insert(
                    "the server ignores `dc=` and `rack=`, which need ScyllaDB 2025.1: scopes and zones have no effect".to_owned(),
                ),
                (Purpose::Members(_) | Purpose::Zone, Some([])) => {
                    warnings.insert(format!("{} matches no live node; check the spelling", query.filter))
                }
                _ => false,
            };
        }
        warnings.into_iter().collect()
    }
}
