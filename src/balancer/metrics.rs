//! Statistics as metrics, published once a second so that requests pay nothing for them.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

use super::stats::{NodeStats, Stats};
use crate::balance::NodeState;

const INTERVAL: Duration = Duration::from_secs(1);
/// Recorders keep a series for ever, and pods come and go. Later nodes share one label.
const MAX_NODE_LABELS: usize = 256;
const OTHER_NODES: &str = "other";

/// A metric's name, its help text, and its value.
type Metric<T, V> = (&'static str, &'static str, fn(&T) -> V);

const COUNTERS: [Metric<Stats, u64>; 6] = [
    ("alternator_lb_hedge_wins_total", "Second attempts that answered first", |stats| {
        stats.hedge_wins
    }),
    ("alternator_lb_refused_signatures_total", "Requests whose key was refused", |stats| {
        stats.refused_signatures
    }),
    ("alternator_lb_retries_total", "Attempts after a failed one", |stats| stats.retries),
    ("alternator_lb_hedges_total", "Second attempts at slow reads", |stats| stats.hedges),
    ("alternator_lb_shed_total", "Requests refused by a full queue", |stats| stats.shed),
    ("alternator_lb_ring_hops_total", "Nodes passed over as too busy", |stats| stats.ring_hops),
];
const GAUGES: [Metric<Stats, Option<f64>>; 5] = [
    ("alternator_lb_queued", "Requests that wait their turn", |stats| Some(stats.queued as f64)),
    ("alternator_lb_local_share_ratio", "Traffic kept in the zone", |stats| {
        Some(stats.local_share)
    }),
    ("alternator_lb_discovery_age_seconds", "Time since the last good list", |stats| {
        stats.discovery.age.map(|age| age.as_secs_f64())
    }),
    ("alternator_lb_discovery_failing", "1 if the latest poll failed", |stats| {
        Some(stats.discovery.last_error.is_some().into())
    }),
    ("alternator_lb_discovery_warnings", "Warnings of the last good poll", |stats| {
        Some(stats.discovery.warnings.len() as f64)
    }),
];
const NODE_COUNTERS: [Metric<NodeStats, u64>; 4] = [
    ("alternator_lb_node_requests_total", "Attempts begun", |node| node.requests),
    ("alternator_lb_node_failures_total", "Attempts that failed", |node| node.failures),
    ("alternator_lb_node_cache_hits_total", "Answers classified as hits", |node| node.cache_hits),
    ("alternator_lb_node_cache_misses_total", "Answers classified as misses", |node| {
        node.cache_misses
    }),
];
const NODE_GAUGES: [Metric<NodeStats, f64>; 2] = [
    ("alternator_lb_node_in_flight", "Attempts under way", |node| node.in_flight.into()),
    ("alternator_lb_node_connections", "Open connections", |node| node.connections as f64),
];
const NODE_LATENCY: &str = "alternator_lb_node_latency_seconds";
const NODE_STATE: &str = "alternator_lb_node_state";

type Series = (&'static str, Vec<Label>);

pub(super) struct Publisher {
    balancer: Label,
    labelled: HashSet<String>,
    last: Option<Stats>,
    gauges: HashMap<Series, f64>,
}

impl Publisher {
    pub(super) fn new(name: &str) -> Self {
        let balancer = Label::new("balancer", name.to_owned());
        Self { balancer, labelled: HashSet::new(), last: None, gauges: HashMap::new() }
    }

    pub(super) async fn run(&mut self, stats: impl Fn() -> Stats) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.publish(stats());
        }
    }

    fn publish(&mut self, stats: Stats) {
        // Repeated, since the recorder may be installed after the balancer is built.
        describe();
        let last = self.last.take();
        let mut gauges = HashMap::new();
        for (name, _, count) in COUNTERS {
            counter!(name, vec![self.balancer.clone()])
                .increment(growth(last.as_ref().map(count), count(&stats)));
        }
        for (name, _, value) in GAUGES {
            gauges.extend(value(&stats).map(|value| ((name, vec![self.balancer.clone()]), value)));
        }
        let last_nodes: HashMap<_, _> = last
            .iter()
            .flat_map(Stats::destinations)
            .map(|node| (node.endpoint.id_hash(), node))
            .collect();
        for node in stats.destinations() {
            self.publish_node(node, last_nodes.get(&node.endpoint.id_hash()).copied(), &mut gauges);
        }

        // What belonged to a node that has left, or to a state that has passed, drops to zero.
        let gone = self
            .gauges
            .keys()
            .filter(|series| !gauges.contains_key(*series))
            .map(|series| (series, &0.0));
        for ((name, labels), value) in gone.chain(&gauges) {
            gauge!(*name, labels.clone()).set(*value);
        }
        (self.last, self.gauges) = (Some(stats), gauges);
    }

    fn publish_node(
        &mut self,
        node: &NodeStats,
        last: Option<&NodeStats>,
        gauges: &mut HashMap<Series, f64>,
    ) {
        let url = node.endpoint.url();
        if self.labelled.len() < MAX_NODE_LABELS {
            self.labelled.insert(url.to_owned());
        }
        let label = if self.labelled.contains(url) { url } else { OTHER_NODES };
        let mut labels = vec![self.balancer.clone(), Label::new("node", label.to_owned())];
        for (name, _, count) in NODE_COUNTERS {
            counter!(name, labels.clone()).increment(growth(last.map(count), count(node)));
        }
        for (name, _, value) in NODE_GAUGES {
            *gauges.entry((name, labels.clone())).or_default() += value(node);
        }
        if let Some(latency) = node.latency {
            let slowest = gauges.entry((NODE_LATENCY, labels.clone())).or_default();
            *slowest = slowest.max(latency.as_secs_f64());
        }
        let state = match node.state {
            NodeState::Healthy => "healthy",
            NodeState::FadingIn => "fading_in",
            NodeState::Ejected(_) => "ejected",
            NodeState::OnTrial(_) => "on_trial",
        };
        let reason = node.state.symptom().map_or("none".to_owned(), |symptom| symptom.to_string());
        labels.extend([Label::new("state", state), Label::new("reason", reason)]);
        *gauges.entry((NODE_STATE, labels)).or_default() += 1.0;
    }
}

/// A node that left and came back counts from zero again.
fn growth(before: Option<u64>, now: u64) -> u64 {
    now.checked_sub(before.unwrap_or(0)).unwrap_or(now)
}

fn describe() {
    COUNTERS.iter().for_each(|(name, help, _)| describe_counter!(*name, *help));
    NODE_COUNTERS.iter().for_each(|(name, help, _)| describe_counter!(*name, *help));
    GAUGES.iter().for_each(|(name, help, _)| describe_gauge!(*name, *help));
    NODE_GAUGES.iter().for_each(|(name, help, _)| describe_gauge!(*name, *help));
    describe_gauge!(NODE_LATENCY, "Recent mean time to a good answer");
    describe_gauge!(NODE_STATE, "1 for the state that the node is in");
}
