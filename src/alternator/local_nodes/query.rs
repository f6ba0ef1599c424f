//! One standing `/localnodes` query: whom it asks and when, and the nodes that it has found.
//!
//! A query for a whole datacenter decides its members by a [vote](super::vote). A query for a
//! rack only says which of those members are in the rack.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::contact::Contact;
use super::listing::{Listing, NodeSet};
use super::scope::Filter;
use super::vote;
use crate::endpoint::{Endpoint, Rank};

/// The most members, and the most former members, that a query keeps as contacts.
const MAX_CONTACTS: usize = 64;
/// Each contact is asked once in this time multiplied by their number.
const CHECK_SPACING: Duration = Duration::from_millis(250);
/// How many members that are silent or disagree are asked again in one poll.
const RECHECKS_PER_POLL: usize = 4;
/// How long a former member is still asked, and is not new when it returns.
const FORMER_MEMBER_TTL: Duration = Duration::from_secs(600);
/// How long our cluster must be silent before a member that was found foreign is believed.
const FOREIGN_HOLD: Duration = Duration::from_secs(60);
/// A node stays in its rack until this many answers in a row, from changing nodes, omit it.
const RACK_OMISSIONS: u32 = 16;
const FILTERS_IGNORED: &str = "the server ignores `dc=` and `rack=`, which need ScyllaDB 2025.1: \
                               scopes and zones have no effect";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Its nodes are members, of this rank.
    Members(Rank),
    /// Its nodes get no traffic. They confirm a rack's nodes, and outlive the rack.
    Datacenter,
    /// Its nodes are in the caller's zone.
    Zone,
    /// Finds out whether the server honours filters.
    FilterCheck,
}

pub(super) struct Query {
    pub(super) purpose: Purpose,
    pub(super) filter: Filter,
    /// Whether this follows the datacenter of its own seeds, whichever that is.
    follows_seeds: bool,
    /// Empty once the query has been merged into another.
    contacts: Vec<Contact>,
    /// The contact that each poll asks first. Only its connection is kept.
    pub(super) primary: Option<Endpoint>,
    /// `None` until the first good answer.
    nodes: Option<NodeSet>,
    /// For a rack: how many answers in a row have omitted each node, by id.
    omissions: BTreeMap<String, u32>,
    disputed: Option<(Endpoint, Endpoint)>,
    /// Whether a view or the members have changed since the last vote.
    needs_vote: bool,
    /// Whether a change that came up while another was being confirmed has been put to every contact
    /// since the poll began. Without a limit, two nodes whose lists keep changing would never rest.
    has_restarted_round: bool,
    has_had_nodes: bool,
    /// Whether a trusted contact has answered since the poll began.
    pub(super) is_answered: bool,
    /// When the trusted contacts all fell silent.
    silent_since: Option<Instant>,
    /// Whether the last answer stands without being asked for again.
    is_settled: bool,
}

impl Query {
    pub(super) fn new(purpose: Purpose, filter: Filter, seeds: &[Endpoint]) -> Self {
        let mut query = Self {
            purpose,
            filter,
            follows_seeds: false,
            contacts: Vec::new(),
            primary: None,
            nodes: None,
            omissions: BTreeMap::new(),
            disputed: None,
            needs_vote: false,
            has_restarted_round: false,
            has_had_nodes: false,
            is_answered: false,
            silent_since: None,
            is_settled: false,
        };
        seeds.iter().for_each(|seed| query.add_seed(seed));
        query
    }

    /// A query for the datacenter of `seed`.
    pub(super) fn following(purpose: Purpose, seed: &Endpoint) -> Self {
        let query = Self::new(purpose, Filter::default(), std::slice::from_ref(seed));
        Self { follows_seeds: true, ..query }
    }

    fn add_seed(&mut self, seed: &Endpoint) {
        let seed = Contact::new(seed, true);
        match self.contacts.iter_mut().find(|contact| contact.node == seed.node) {
            Some(contact) => contact.is_seed = true,
            None => self.contacts.push(seed),
        }
    }

    pub(super) fn nodes(&self) -> &[Endpoint] {
        self.nodes.as_deref().unwrap_or_default()
    }

    pub(super) fn lists(&self, node: &Endpoint) -> bool {
        self.nodes.as_ref().is_some_and(|nodes| nodes.contains(node))
    }

    pub(super) fn covers_datacenter(&self) -> bool {
        self.filter.rack.is_none()
    }

    pub(super) fn is_in_scope(&self) -> bool {
        matches!(self.purpose, Purpose::Members(rank) if rank.tier != Rank::OUT_OF_SCOPE)
    }

    pub(super) fn awaits_first_answer(&self) -> bool {
        self.nodes.is_none() && !self.contacts.is_empty()
    }

    pub(super) fn is_working(&self) -> bool {
        self.contacts.iter().any(|contact| contact.trusted_view().is_some())
    }

    pub(super) fn is_seed(&self, node: &Endpoint) -> bool {
        self.contacts.iter().any(|contact| contact.is_seed && contact.node == *node)
    }

    /// The members, present or former, whose addresses now belong to another cluster.
    pub(super) fn foreign_nodes(&self) -> impl Iterator<Item = &Endpoint> {
        let foreign = self.contacts.iter().filter(|it| it.is_foreign && it.is_or_was_member());
        foreign.map(|contact| &contact.node)
    }

    /// Begins a poll. `borrowed` are nodes that other queries found, and that this one may ask.
    pub(super) fn begin_poll(&mut self, borrowed: &[Endpoint]) {
        if self.contacts.is_empty() {
            return;
        }
        (self.is_answered, self.has_restarted_round) = (false, false);
        let views = Vec::from_iter(self.contacts.iter().filter_map(Contact::trusted_view));
        let is_kept = |contact: &Contact| {
            let node = &contact.node;
            // A node that others still list is remembered, or it would return as a new one.
            let is_remembered = |at: Instant| {
                self.lists(node)
                    || at.elapsed() < FORMER_MEMBER_TTL
                    || views.iter().any(|view| view.contains(node))
            };
            let is_needed = contact.is_seed || contact.is_in_flight || borrowed.contains(node);
            is_needed || contact.listed_at.is_some_and(is_remembered)
        };
        let mut kept = Vec::from_iter(self.contacts.iter().map(is_kept)).into_iter();
        self.needs_vote |= kept.as_slice().contains(&false);
        self.contacts.retain(|_| kept.next() == Some(true));
        for node in borrowed {
            if !self.contacts.iter().any(|contact| contact.node == *node) {
                self.contacts.push(Contact::new(node, false));
            }
        }
        self.contacts.iter_mut().for_each(|contact| contact.was_asked_this_poll = false);
        if !self.covers_datacenter() {
            self.primary.take_if(|primary| !borrowed.contains(primary));
        }
    }

    /// The contacts to ask as a poll begins: the primary, and those that are due for a check.
    pub(super) fn take_due(&mut self) -> Vec<Endpoint> {
        if self.nodes.is_none() {
            return self.take_next(usize::MAX);
        }
        let mut due = self.take_next(1);
        if self.covers_datacenter() {
            let period = CHECK_SPACING * self.contacts.len() as u32;
            due.extend(self.take(usize::MAX, |_, contact| contact.asked_at.elapsed() >= period));
            due.extend(self.take(RECHECKS_PER_POLL, |query, contact| {
                let differs = contact.answer.is_some() && contact.view() != query.nodes.as_ref();
                let mut views = query.contacts.iter().filter_map(Contact::trusted_view);
                contact.is_stale || differs && views.any(|view| view.contains(&contact.node))
            }));
        }
        due
    }

    /// Up to `count` more contacts to ask, unless this poll has its answer.
    pub(super) fn take_next(&mut self, count: usize) -> Vec<Endpoint> {
        self.take(count, |query, _| !query.is_answered && !query.is_settled)
    }

    /// Marks up to `count` of the contacts that are `wanted` as asked, the most promising first.
    fn take(&mut self, count: usize, wanted: impl Fn(&Self, &Contact) -> bool) -> Vec<Endpoint> {
        let is_free = |contact: &Contact| !contact.is_in_flight && !contact.was_asked_this_poll;
        let mut chosen = Vec::from_iter(0..self.contacts.len());
        chosen.retain(|&at| is_free(&self.contacts[at]) && wanted(self, &self.contacts[at]));
        chosen.sort_by_key(|&at| {
            let contact = &self.contacts[at];
            let is_primary = self.primary.as_ref() == Some(&contact.node);
            let has_failed = contact.is_foreign || contact.problem().is_some();
            let is_unlisted = !self.lists(&contact.node);
            (!is_primary, has_failed, is_unlisted && self.covers_datacenter(), contact.asked_at)
        });
        chosen.into_iter().take(count).map(|at| mark_asked(&mut self.contacts[at])).collect()
    }

    /// Notes that the requests to some nodes have ended with nothing learnt.
    pub(super) fn abandon(&mut self, has_ended: impl Fn(&Endpoint) -> bool) {
        for contact in self.contacts.iter_mut().filter(|contact| has_ended(&contact.node)) {
            contact.is_in_flight = false;
        }
    }

    /// Records what `node` said, and returns the contacts to ask because of it.
    pub(super) fn record(
        &mut self,
        node: &Endpoint,
        answer: Result<Listing, String>,
    ) -> Vec<Endpoint> {
        let Some(at) = self.contacts.iter().position(|contact| contact.node == *node) else {
            return Vec::new();
        };
        let view = answer.as_ref().ok().map(|listing| listing.nodes.clone());
        let mut next = Vec::new();
        if self.covers_datacenter() {
            next = view.as_ref().map(|view| self.seek_confirmation(at, view)).unwrap_or_default();
        }
        let contact = &mut self.contacts[at];
        let expected = contact.view().or(self.nodes.as_ref().filter(|_| contact.answer.is_none()));
        self.needs_vote |= contact.is_stale || contact.is_foreign || expected != view.as_ref();
        (contact.answer, contact.is_stale, contact.is_in_flight) = (Some(answer), false, false);
        let agrees = match &view {
            _ if self.covers_datacenter() => {
                self.hold_vote();
                self.lists(node) && view == self.nodes
            }
            Some(view) => self.update_rack(view),
            None => false,
        };
        self.has_had_nodes |= !self.nodes().is_empty();

        let is_trusted = |it: &Contact| it.node == *node && it.trusted_view().is_some();
        self.is_answered |= self.contacts.iter().any(is_trusted);
        if !agrees || self.is_settled {
            self.primary.take_if(|primary| primary == node);
        } else if !self.contacts.iter().any(|it| self.primary.as_ref() == Some(&it.node)) {
            self.primary = Some(node.clone());
        }
        next.extend(self.take_next(1));
        next
    }

    /// If `view` reports a change for the first time, every other contact must be asked about it.
    fn seek_confirmation(&mut self, at: usize, view: &NodeSet) -> Vec<Endpoint> {
        let contact = &self.contacts[at];
        let is_first_of_seed = contact.is_seed && contact.answer.is_none();
        let is_repeated = contact.last_view() == Some(view)
            || self.contacts.iter().any(|other| other.view() == Some(view));
        let is_change = self.nodes.as_ref().is_some_and(|nodes| nodes != view);
        let needs_confirmation = is_change
            && !is_repeated
            && (!contact.is_stale || !std::mem::replace(&mut self.has_restarted_round, true));
        // At the start there is nothing to judge a seed by: the seeds define the cluster.
        if self.nodes.is_none() || is_first_of_seed && !contact.is_or_was_member() {
            self.set_members(self.nodes().iter().chain(view.iter()).collect());
        }
        if !needs_confirmation {
            return Vec::new();
        }
        let others = self.contacts.iter_mut().enumerate().filter(|&(other, _)| other != at);
        let ask = |(_, contact): (_, &mut Contact)| {
            contact.is_stale = true;
            (!contact.is_in_flight).then(|| mark_asked(contact))
        };
        others.filter_map(ask).collect()
    }

    fn hold_vote(&mut self) {
        self.release_foreign_if_alone();
        let Some(members) = self.nodes.as_ref().filter(|_| self.needs_vote) else {
            return;
        };
        let outcome = vote::hold(members, &mut self.contacts);
        self.disputed = outcome.disputed;
        self.needs_vote = false;
        self.set_members(outcome.members.clone());
        if outcome.has_new_nodes {
            // The cluster may have been replaced, and the old one must not merge with it later.
            for contact in self.contacts.iter_mut().filter(|it| it.problem().is_some()) {
                contact
                    .listed_at
                    .take_if(|_| !contact.is_foreign && !outcome.members.contains(&contact.node));
            }
        }
    }

    /// With no node of ours left, a foreign one is the cluster's successor.
    fn release_foreign_if_alone(&mut self) {
        if !self.contacts.iter().all(|it| it.is_foreign || it.problem().is_some() && !it.is_stale) {
            self.silent_since = None;
            return;
        }
        self.needs_vote = true;
        let is_long = self.silent_since.get_or_insert_with(Instant::now).elapsed() >= FOREIGN_HOLD;
        for seed in self.contacts.iter_mut().filter(|contact| contact.is_seed) {
            seed.is_foreign &= seed.is_or_was_member() && !is_long;
        }
    }

    fn set_members(&mut self, members: NodeSet) {
        let now = Instant::now();
        let was_member =
            |node: &Endpoint| self.nodes.as_ref().is_some_and(|nodes| nodes.contains(node));
        let mut listed = 0;
        for contact in &mut self.contacts {
            listed += usize::from(members.contains(&contact.node));
            if members.contains(&contact.node) || was_member(&contact.node) {
                contact.listed_at = Some(now);
            }
        }
        let is_missing = |node: &&Endpoint| !self.contacts.iter().any(|it| it.node == **node);
        let missing = members.iter().filter(is_missing).take(MAX_CONTACTS.saturating_sub(listed));
        let added = Vec::from_iter(missing.map(|node| Contact::new(node, false)));
        self.contacts.extend(added.into_iter().map(|it| Contact { listed_at: Some(now), ..it }));
        let mut room = MAX_CONTACTS;
        self.contacts.retain(|contact| {
            let is_kept = contact.is_seed || members.contains(&contact.node);
            is_kept || room.checked_sub(1).map(|left| room = left).is_some()
        });
        self.needs_vote |= self.nodes.as_ref() != Some(&members);
        self.nodes = Some(members);
    }

    /// Says whether `view` is whole. A node that it omits may only be out of the responder's sight,
    /// and one that has really left drops out of its datacenter's list.
    fn update_rack(&mut self, view: &NodeSet) -> bool {
        self.is_settled = self.purpose == Purpose::FilterCheck;
        let previous = self.nodes.take().filter(|_| !self.is_settled).unwrap_or_default();
        let count = |node: &Endpoint| self.omissions.get(node.id()).map_or(1, |count| count + 1);
        let omitted = previous.iter().filter(|it| !view.contains(it) && count(it) < RACK_OMISSIONS);
        let omissions = omitted.clone().map(|node| (node.id().to_owned(), count(node))).collect();
        self.nodes = Some(view.iter().chain(omitted).collect());
        self.omissions = omissions;
        self.omissions.is_empty()
    }

    /// Takes over the seeds of `other` if both follow the same datacenter for the same purpose,
    /// and this query's list is the better one.
    pub(super) fn absorb_if_duplicate(&mut self, other: &mut Self) {
        let is_alike = self.follows_seeds && other.follows_seeds && self.purpose == other.purpose;
        let claim = |query: &Self, rival: &Self| {
            let lists_seed = rival.contacts.iter().any(|it| it.is_seed && query.lists(&it.node));
            (lists_seed, query.nodes().len())
        };
        if !is_alike || claim(self, other) < claim(other, self) {
            return;
        }
        let shares_nodes = other.contacts.iter().any(|it| !it.is_foreign && self.lists(&it.node));
        if shares_nodes {
            for seed in other.contacts.iter().filter(|contact| contact.is_seed) {
                self.add_seed(&seed.node);
            }
            // Their first answers are past, so later ones are judged like any other.
            for seed in self.contacts.iter_mut().filter(|it| it.is_seed && it.answer.is_none()) {
                seed.listed_at.get_or_insert_with(Instant::now);
            }
            *other = Self::new(other.purpose, Filter::default(), &[]);
        }
    }

    /// Schedules the filter check again if it found that the server ignores filters.
    pub(super) fn repeat_failed_check(&mut self) {
        self.is_settled &= self.nodes().is_empty();
    }

    /// `has_members` says whether any of its nodes is confirmed.
    pub(super) fn warnings(&self, has_members: bool) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.finding(has_members));
        if !self.is_working() && self.contacts.iter().all(|contact| contact.answer.is_some()) {
            let mut problems = Vec::from_iter(self.contacts.iter().filter_map(Contact::problem));
            problems.sort_unstable();
            warnings.extend((!problems.is_empty()).then(|| problems.join("; ")));
        }
        if let Some((node, member)) = &self.disputed {
            warnings.push(format!(
                "{node} is not used yet: {member} does not list it, and is omitted by those that do"
            ));
        }
        warnings.extend(self.contacts.iter().filter_map(|contact| self.rejection(contact)));
        // The latest answer speaks for all, since each would name the same entries.
        let trusted = self.contacts.iter().filter(|contact| contact.trusted_view().is_some());
        if let Some(Contact { answer: Some(Ok(listing)), .. }) =
            trusted.max_by_key(|it| it.asked_at)
        {
            warnings.extend_from_slice(&listing.warnings);
        }
        warnings
    }

    fn finding(&self, has_members: bool) -> Option<String> {
        let filter = &self.filter;
        match self.purpose {
            Purpose::FilterCheck => (!self.nodes().is_empty()).then(|| FILTERS_IGNORED.to_owned()),
            _ if has_members || self.nodes.is_none() => None,
            Purpose::Datacenter => None,
            _ if self.has_had_nodes => Some(format!("{filter} has no live node left")),
            _ => Some(format!("{filter} matches no live node; check the spelling")),
        }
    }

    /// Why the answer of `contact` is not believed, if it is not.
    fn rejection(&self, contact: &Contact) -> Option<String> {
        let node = &contact.node;
        if contact.is_foreign {
            return Some(format!(
                "{node} seems to belong to another cluster, so its list of nodes is ignored"
            ));
        }
        let listing = contact.answer.as_ref()?.as_ref().ok()?;
        let is_apart = !listing.nodes.iter().any(|other| self.lists(other));
        (contact.is_or_was_member() && is_apart && listing.nodes.contains(node)).then(|| {
            format!("{node} seems cut off: it lists none of the members, so it gets no requests")
        })
    }
}

fn mark_asked(contact: &mut Contact) -> Endpoint {
    contact.asked_at = Instant::now();
    (contact.is_in_flight, contact.was_asked_this_poll) = (true, true);
    contact.node.clone()
}
