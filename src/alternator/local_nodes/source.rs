//! The source that runs a scope's queries and joins their lists.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::thread;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::runtime::{Handle, Id};
use tokio::time::{Instant, timeout, timeout_at};

use super::ask::{Peer, Question, Reply};
use super::listing::NodeSet;
use super::plan;
use super::query::{Purpose, Query};
use super::scope::{Filter, Scope};
use crate::discovery::{Discover, Translation};
use crate::endpoint::{Endpoint, Rank};
use crate::error::{BoxError, Error, require};
use crate::transport::Connector;

/// How long a poll may go unanswered before more nodes are asked.
const HEDGE_DELAY: Duration = Duration::from_millis(100);
/// How long the first list waits for the other queries, so that it is usually whole.
const FIRST_LIST_GRACE: Duration = Duration::from_millis(50);
/// How many nodes a rack's query borrows from its datacenter, and a datacenter's from others.
const BORROWED_BY_RACK: usize = 32;
const BORROWED_BY_DATACENTER: usize = 3;

/// A query's index, the node asked, and its reply, unless the user's translation panicked.
type Finished = (usize, Endpoint, thread::Result<Result<Reply, String>>);

pub(crate) struct LocalNodes {
    queries: Vec<Query>,
    /// For each query, its primary contact and the connection that is kept to it.
    kept: Vec<Option<(Endpoint, Peer)>>,
    /// Not tasks of their own, so that their sockets are closed by the time a shutdown returns.
    running: FuturesUnordered<BoxFuture<'static, Finished>>,
    /// The runtime that has the sockets and timers of `running`.
    runtime: Option<Id>,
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
        let queries = plan::queries(scope, seeds, zone, whole_datacenter);
        Ok(Self {
            kept: queries.iter().map(|_| None).collect(),
            queries,
            running: FuturesUnordered::new(),
            runtime: None,
            connector,
            translation,
            reported: Vec::new(),
            has_unreported_change: false,
        })
    }

    /// Sends query `index` to `nodes`.
    fn ask(&mut self, index: usize, nodes: Vec<Endpoint>) {
        let query = &self.queries[index];
        for node in nodes {
            let kept = self.kept[index].take_if(|(primary, _)| *primary == node);
            let question = Question {
                node: node.clone(),
                is_seed: query.is_seed(&node),
                filter: query.filter.clone(),
                connector: self.connector.clone(),
                translation: self.translation.clone(),
            };
            let reply = AssertUnwindSafe(question.ask(kept.map(|(_, peer)| peer))).catch_unwind();
            self.running.push(Box::pin(async move { (index, node, reply.await) }));
        }
    }

    /// Records the next reply. `None` if no request is under way.
    async fn next_reply(&mut self) -> Option<()> {
        let (index, node, reply) = self.running.next().await?;
        let (answer, peer) = match reply {
            Ok(Ok(Reply { listing, peer })) => (Ok(listing), Some(peer)),
            Ok(Err(problem)) => (Err(problem), None),
            // The balancer reports the panic. The node must not stay in flight for ever.
            Err(panic) => {
                self.queries[index].abandon(|it| *it == node);
                resume_unwind(panic)
            }
        };
        let next = self.queries[index].record(&node, answer);
        if self.queries[index].primary.as_ref() == Some(&node) {
            self.kept[index] = peer.map(|peer| (node, peer));
        }
        self.ask(index, next);
        self.merge_duplicate_queries(index);
        for (kept, query) in self.kept.iter_mut().zip(&self.queries) {
            kept.take_if(|(node, _)| query.primary.as_ref() != Some(node));
        }
        Some(())
    }

    /// Seeds that turn out to share a datacenter need only one query between them.
    fn merge_duplicate_queries(&mut self, index: usize) {
        for other in 0..self.queries.len() {
            if let Ok([query, other]) = self.queries.get_disjoint_mut([index, other]) {
                other.absorb_if_duplicate(query);
                query.absorb_if_duplicate(other);
            }
        }
    }

    fn datacenters(&self) -> impl Iterator<Item = &Query> + Clone {
        self.queries.iter().filter(|query| query.covers_datacenter())
    }

    /// The nodes of other queries that `query` may ask. A filter without a datacenter means the
    /// responder's, so then it matters who is asked.
    fn borrowed_by(&self, query: &Query) -> Vec<Endpoint> {
        let is_named = query.filter.datacenter.is_some();
        let all = self.datacenters().flat_map(Query::nodes);
        if query.covers_datacenter() {
            let outside = all.filter(|node| is_named && !query.lists(node));
            return outside.take(BORROWED_BY_DATACENTER).cloned().collect();
        }
        let own = self.datacenters().filter(|it| it.filter.datacenter == query.filter.datacenter);
        let holds_rack = |it: &&Query| query.nodes().iter().any(|node| it.lists(node));
        let choices: [NodeSet; 3] = [
            own.clone().filter(holds_rack).flat_map(Query::nodes).collect(),
            own.flat_map(Query::nodes).collect(),
            all.filter(|_| is_named).collect(),
        ];
        let best = choices.into_iter().find(|nodes| !nodes.is_empty()).unwrap_or_default();
        best.iter().take(BORROWED_BY_RACK).cloned().collect()
    }

    fn is_foreign(&self, node: &Endpoint) -> bool {
        self.datacenters().flat_map(Query::foreign_nodes).any(|foreign| foreign.id() == node.id())
    }

    /// The nodes of `query` that a datacenter's vote has accepted, and none has found foreign.
    fn confirmed<'a>(&'a self, query: &'a Query) -> impl Iterator<Item = &'a Endpoint> {
        let foreign: NodeSet = self.datacenters().flat_map(Query::foreign_nodes).collect();
        query.nodes().iter().filter(move |node| {
            !foreign.contains(node) && self.datacenters().any(|it| it.lists(node))
        })
    }

    /// Whether a query in scope has nodes, and passes `test`.
    fn has_nodes_in_scope(&self, test: impl Fn(&Query) -> bool) -> bool {
        let mut queries = self.queries.iter().filter(|query| query.is_in_scope() && test(query));
        queries.any(|query| self.confirmed(query).next().is_some())
    }

    /// A foreign node must go even if that leaves no node, where otherwise the last list stays.
    fn has_reported_foreign_node(&self) -> bool {
        self.reported.iter().any(|node| self.is_foreign(node))
    }

    fn members(&self) -> Vec<Endpoint> {
        let heeds_filters = self
            .queries
            .iter()
            .all(|query| query.purpose != Purpose::FilterCheck || query.nodes().is_empty());
        let mut members = BTreeMap::<&str, (Endpoint, Rank)>::new();
        for query in &self.queries {
            let Purpose::Members(rank) = query.purpose else {
                continue;
            };
            for node in self.confirmed(query) {
                let (member, best) =
                    members.entry(node.id()).or_insert_with(|| (node.clone(), rank));
                if heeds_filters {
                    let Filter { datacenter, rack } = &query.filter;
                    *member = member.clone().located(datacenter.as_deref(), rack.as_deref());
                }
                *best = Rank { tier: best.tier.min(rank.tier), home: best.home || rank.home };
            }
        }
        for query in self.queries.iter().filter(|query| query.purpose == Purpose::Zone) {
            for node in query.nodes() {
                if let (Some((member, _)), Some(rack)) =
                    (members.get_mut(node.id()), &query.filter.rack)
                {
                    *member = member.clone().with_zone(rack);
                }
            }
        }
        members.into_values().map(|(node, rank)| node.with_rank(rank)).collect()
    }

    /// Polls until there is a list to report. Slower requests go on, and end up in `changed`.
    async fn poll(&mut self) -> bool {
        for index in 0..self.queries.len() {
            let borrowed = self.borrowed_by(&self.queries[index]);
            self.queries[index].begin_poll(&borrowed);
            let due = self.queries[index].take_due();
            self.ask(index, due);
        }
        let (mut hedge_at, mut batch) = (Instant::now() + HEDGE_DELAY, 1_usize);
        while !self.has_nodes_in_scope(|query| query.is_answered) {
            if self.has_reported_foreign_node() {
                return true;
            }
            match timeout_at(hedge_at, self.next_reply()).await {
                Ok(Some(())) => {}
                Ok(None) => return false,
                Err(_) => {
                    for index in 0..self.queries.len() {
                        let next = self.queries[index].take_next(batch);
                        self.ask(index, next);
                    }
                    (hedge_at, batch) = (Instant::now() + HEDGE_DELAY, batch.saturating_mul(2));
                }
            }
        }
        if self.reported.is_empty() {
            let rest = async { while self.next_reply().await.is_some() {} };
            timeout(FIRST_LIST_GRACE, rest).await.ok();
        }
        true
    }
}

impl Discover for LocalNodes {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        let runtime = Handle::current().id();
        // Discovery leaves a runtime only when that has stopped, so its requests would never end.
        if self.runtime.replace(runtime) != Some(runtime) {
            self.running.clear();
            self.queries.iter_mut().for_each(|query| query.abandon(|_| true));
        }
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
        while self.next_reply().await.is_some() {
            // A reported change counts as a good poll, so none is reported while all in scope fail.
            if (self.has_nodes_in_scope(Query::is_working) || self.has_reported_foreign_node())
                && (self.members() != self.reported || self.warnings() != warnings)
            {
                self.has_unreported_change = true;
                return;
            }
        }
        std::future::pending().await
    }

    fn warnings(&self) -> Vec<String> {
        // A rack's nodes cannot be confirmed before its datacenter's first answer.
        let is_starting = self.datacenters().any(Query::awaits_first_answer);
        let warnings = self.queries.iter().flat_map(|query| {
            let is_unconfirmed = is_starting && !query.nodes().is_empty();
            query.warnings(is_unconfirmed || self.confirmed(query).next().is_some())
        });
        BTreeSet::from_iter(warnings).into_iter().collect()
    }
}
