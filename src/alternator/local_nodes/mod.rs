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

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
pub use scope::Scope;
use tokio::time::timeout;

use self::ask::{Answer, Contact, Question};
use self::query::{Purpose, Query};
use crate::discovery::{Discover, Translation};
use crate::endpoint::{Endpoint, Rank};
use crate::error::{BoxError, Error, require};
use crate::transport::Connector;

/// How long a known node may be silent before another is asked as well.
const HEDGE_DELAY: Duration = Duration::from_millis(100);
/// How long the first list waits for the other queries, so that it is usually whole.
const FIRST_LIST_GRACE: Duration = Duration::from_millis(50);
/// Known nodes asked in one poll, and how many of them come before the seeds.
const CONTACTS: usize = 12;
const CONTACTS_BEFORE_SEEDS: usize = 3;
/// One poll in this many leaves the last responder, whose view could be cut off from the rest.
const POLLS_PER_RESPONDER: u32 = 30;

pub(crate) struct LocalNodes {
    queries: Vec<Query>,
    /// Not tasks of their own, so that their sockets are closed by the time a shutdown returns.
    running: FuturesUnordered<BoxFuture<'static, (usize, Answer)>>,
    connector: Connector,
    translation: Translation,
    reported: Vec<Endpoint>,
    /// Set when an answer has come in between polls and changed the list.
    has_unreported_change: bool,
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
        let same_scheme = seeds.iter().all(|seed| seed.transport() == seeds[0].transport());
        require(same_scheme, "seed", "some are http:// and some https://")?;
        seeds.iter().try_for_each(|seed| connector.check(seed))?;
        scope.validate()?;
        let queries = query::plan(scope, seeds, zone, whole_datacenter);
        Ok(Self {
            queries,
            running: FuturesUnordered::new(),
            connector,
            translation,
            reported: Vec::new(),
            has_unreported_change: false,
        })
    }

    fn start(&mut self, index: usize) {
        let question = self.question(index);
        self.queries[index].is_running = true;
        self.running.push(Box::pin(async move { (index, question.ask().await) }));
    }

    /// Asks the last responder first, then a few known nodes, the seeds, and more known nodes.
    fn question(&mut self, index: usize) -> Question {
        let mut random = self.connector.environment.random.generator();
        let responder = self.queries[index].responder.take();
        let responder = responder.filter(|_| random.u32(..POLLS_PER_RESPONDER) > 0);
        let query = &self.queries[index];
        let sources = self.queries.iter().filter(|other| query.may_ask_nodes_of(other));
        let mut known = random.choose_multiple(sources.flat_map(|other| &other.known), CONTACTS);
        random.shuffle(&mut known);
        let (early, late) = known.split_at(known.len().min(CONTACTS_BEFORE_SEEDS));

        let node = |&node: &&Endpoint| Contact::new(self.translation.apply(node.clone()), node);
        let seeds = query.seeds.iter().map(|seed| Contact::new(seed.clone(), seed));
        let mut addresses = HashSet::new();
        let contacts = responder
            .into_iter()
            .chain(early.iter().map(node))
            .chain(seeds)
            .chain(late.iter().map(node))
            .filter(|contact| addresses.insert(contact.address.url().to_owned()));
        Question {
            contacts: contacts.collect(),
            filter: query.filter.clone(),
            hedge_delay: if known.is_empty() { Duration::ZERO } else { HEDGE_DELAY },
            connector: self.connector.clone(),
        }
    }

    /// Records the next answer, and says whether it was a good one about nodes in scope.
    async fn next_answer(&mut self) -> Option<bool> {
        let (index, answer) = self.running.next().await?;
        let Some(responder) = self.queries[index].record(answer) else {
            return Some(false);
        };
        // A node that has left the cluster may go on answering for a while, with a stale view.
        let keep = self.queries[index].is_due() && self.is_listed(&responder.address);
        self.queries[index].responder = keep.then_some(responder);
        self.merge_duplicate_queries(index);
        Some(self.queries[index].is_in_scope())
    }

    fn is_listed(&self, address: &Endpoint) -> bool {
        let mut listed = self.queries.iter().flat_map(Query::nodes);
        listed.any(|node| self.translation.apply(node.clone()).url() == address.url())
    }

    /// Seeds that turn out to share a datacenter need only one query between them.
    fn merge_duplicate_queries(&mut self, index: usize) {
        for other in 0..self.queries.len() {
            if let Ok([query, duplicate]) = self.queries.get_disjoint_mut([index, other]) {
                query.merge_if_duplicate(duplicate);
            }
        }
    }

    fn members(&self) -> Vec<Endpoint> {
        let mut members = BTreeMap::<&str, (Endpoint, Rank)>::new();
        for query in &self.queries {
            let Purpose::Members(rank) = query.purpose else {
                continue;
            };
            for node in query.nodes() {
                let (_, best) = members.entry(node.id()).or_insert_with(|| (node.clone(), rank));
                *best = Rank { tier: best.tier.min(rank.tier), home: best.home || rank.home };
            }
        }
        for query in self.queries.iter().filter(|query| query.purpose == Purpose::Zone) {
            for node in query.nodes() {
                if let (Some((member, _)), Some(rack)) =
                    (members.get_mut(node.id()), &query.filter.rack)
                {
                    *member = node.clone().with_zone(rack);
                }
            }
        }
        members.into_values().map(|(node, rank)| node.with_rank(rank)).collect()
    }

    /// Polls until there is a list to report. Slower queries go on, and end up in `changed`.
    async fn poll(&mut self) -> bool {
        for index in 0..self.queries.len() {
            if self.queries[index].is_due() {
                self.start(index);
            }
        }
        while let Some(is_good) = self.next_answer().await {
            if is_good && self.queries.iter().any(Query::has_nodes_in_scope) {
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
        if !std::mem::take(&mut self.has_unreported_change) && !self.poll().await {
            return Err(self.warnings().join("; ").into());
        }
        let members = self.members();
        if !self.reported.is_empty() && members != self.reported {
            // Nodes come and go during an upgrade, which may bring support for filters.
            self.queries.iter_mut().for_each(Query::repeat_failed_check);
        }
        self.reported.clone_from(&members);
        Ok(members)
    }

    async fn changed(&mut self) {
        let warnings = self.warnings();
        while self.next_answer().await.is_some() {
            // A reported change counts as a good poll, so none is reported while all in scope fail.
            let works = |query: &Query| query.has_nodes_in_scope() && query.problem.is_none();
            if self.queries.iter().any(works)
                && (self.members() != self.reported || self.warnings() != warnings)
            {
                self.has_unreported_change = true;
                return;
            }
        }
        std::future::pending().await
    }

    fn warnings(&self) -> Vec<String> {
        let distinct: BTreeSet<_> = self.queries.iter().flat_map(Query::warnings).collect();
        distinct.into_iter().collect()
    }
}
