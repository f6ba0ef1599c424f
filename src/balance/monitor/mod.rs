//! Turns what leases have counted into judgements, once per tick and off the request path.

mod baseline;
mod fade_in;
mod health;
mod metrics;
mod occupancy;
mod record;
mod state;
mod window;
mod zones;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use fade_in::FadeIn;
pub(crate) use health::ProbeResult;
pub use state::{NodeState, Symptom};
pub use zones::Zones;

use self::baseline::Baseline;
use self::health::Health;
use self::metrics::NodeMetrics;
use self::occupancy::WindowClock;
use self::record::{Record, in_rotation};
use self::window::Window;
use self::zones::ZoneRamp;
use super::clock::{MILLISECOND, Nanos, SECOND};
use super::gauges::Gauges;
use super::member::Member;
use super::node::{Node, UNSETTLED};
use crate::endpoint::{Endpoint, Rank};

const SHORTEST_TICK: Nanos = 5 * MILLISECOND;
/// A tick visits every node, so a large fleet ticks less often.
const TICK_PER_NODE: Nanos = 10_000;
/// How long an unhealthy node is remembered after it leaves, in case it is listed again.
const EJECTION_MEMORY: Nanos = 60 * SECOND;
const CONTROL_PROBES: usize = 12;

/// The I/O that a tick asks for.
#[derive(Default)]
pub(crate) struct Actions {
    pub(crate) probes: Vec<Probe>,
    /// Nodes that have left rotation, with the reason, or have returned to it.
    pub(crate) changes: Vec<(Endpoint, Option<Symptom>)>,
    pub(crate) saw_traffic: bool,
    pub(crate) saw_refusal: bool,
}

pub(crate) struct Probe {
    pub(crate) node: Arc<Node>,
    /// Peers to probe as well. Silence is the node's fault only if one of them answers.
    pub(crate) controls: Vec<Arc<Node>>,
}

pub(crate) struct NodeReport {
    pub(crate) node: Arc<Node>,
    pub(crate) state: NodeState,
    pub(crate) requests: u64,
    pub(crate) failures: u64,
    pub(crate) latency: Option<Duration>,
}

pub(super) struct Monitor {
    gauges: Arc<Gauges>,
    /// Sorted by id.
    records: Vec<Record>,
    ejection_history: HashMap<u64, (Health, Nanos)>,
    last_tick: Nanos,
    window_clock: WindowClock,
    fade_in: Option<FadeIn>,
    zones: Option<ZoneRamp>,
    probes: bool,
}

impl Monitor {
    pub(super) fn new(
        fade_in: Option<FadeIn>,
        zones: Option<Zones>,
        probes: bool,
        gauges: Arc<Gauges>,
    ) -> Self {
        Self {
            records: Vec::new(),
            ejection_history: HashMap::new(),
            last_tick: gauges.clock.now(),
            window_clock: WindowClock::default(),
            fade_in,
            zones: zones.map(ZoneRamp::new),
            probes,
            gauges,
        }
    }

    /// The time between ticks for a fleet of this size.
    pub(super) fn interval(nodes: usize) -> Nanos {
        SHORTEST_TICK.max(TICK_PER_NODE * nodes as Nanos)
    }

    /// Returns the members of `members`, which are sorted by id, and the nodes that left.
    pub(super) fn set_members(&mut self, members: &[Endpoint]) -> (Box<[Member]>, Vec<Arc<Node>>) {
        let now = self.gauges.clock.now();
        let fades_in = self.fade_in.is_some() && !self.records.is_empty();
        let mut old = std::mem::take(&mut self.records).into_iter().peekable();
        let mut leavers = Vec::new();
        self.records.reserve(members.len());
        for member in members {
            let precedes = |record: &Record| record.node().endpoint().id() < member.id();
            leavers.extend(std::iter::from_fn(|| old.next_if(precedes)));
            let kept = old.next_if(|record| record.node().endpoint().is_same_node(member));
            let mut record = kept.unwrap_or_else(|| self.admit(member, fades_in, now));
            record.member.rank = member.rank();
            self.records.push(record);
        }
        fade_in::remember_shares(&self.records, now);
        if let Some(zones) = &mut self.zones {
            zones.count_zones(members);
        }
        self.ejection_history
            .retain(|_, (_, left_at)| now.saturating_sub(*left_at) < EJECTION_MEMORY);
        let departed =
            leavers.into_iter().chain(old).map(|record| self.dismiss(record, now)).collect();
        self.publish_rotation(now, 0);
        (self.records.iter().map(|record| record.member.clone()).collect(), departed)
    }

    fn admit(&mut self, member: &Endpoint, fades_in: bool, now: Nanos) -> Record {
        let node = Arc::new(Node::new(member.clone(), Arc::clone(&self.gauges), now));
        let health = match self.ejection_history.remove(&member.id_hash()) {
            Some((health, left_at)) if now.saturating_sub(left_at) < EJECTION_MEMORY => {
                health.resume(&node, now)
            }
            _ if fades_in => Health::joining(&node, now),
            _ => Health::default(),
        };
        if fades_in {
            node.settled_at.store(UNSETTLED, Relaxed);
            node.share.set(0.0);
        }
        let is_local = self.zones.as_ref().is_some_and(|zones| zones.is_local(member));
        Record {
            member: Member { node, rank: member.rank(), is_local },
            metrics: NodeMetrics::default(),
            health,
            window: Window::default(),
            fading_since: None,
            in_rotation: false,
        }
    }

    fn dismiss(&mut self, record: Record, now: Nanos) -> Arc<Node> {
        let node = record.member.node;
        node.set_excluded(true);
        if record.health.state().symptom().is_some() {
            self.ejection_history.insert(node.endpoint().id_hash(), (record.health, now));
        }
        node
    }

    pub(super) fn tick(&mut self) -> Actions {
        let now = self.gauges.clock.now();
        // If this process was held up, the nodes are not to blame for the time it lost.
        let elapsed =
            now.saturating_sub(self.last_tick).min(2 * Self::interval(self.records.len()));
        self.last_tick = now;

        let mut actions = Actions::default();
        for record in &mut self.records {
            let activity = record.metrics.update(&record.member.node, elapsed);
            actions.saw_traffic |= activity.started > 0 || activity.in_flight > 0;
            actions.saw_refusal |= activity.refusals > 0;
        }
        let mut baseline = Baseline::of(self.records.iter().map(Record::as_peer), self.probes);
        self.gauges.slow_after.store(baseline.slow_after(), Relaxed);
        for index in 0..self.records.len() {
            let Record { member, metrics, health, .. } = &mut self.records[index];
            let was_out = health.state().symptom().is_some();
            let wants_probe = health.review(&member.node, metrics, &mut baseline, now);
            let symptom = health.state().symptom();
            if symptom.is_some() != was_out {
                actions.changes.push((member.node.endpoint().clone(), symptom));
            }
            if wants_probe {
                actions.probes.push(self.probe(index));
            }
        }
        self.publish_rotation(now, elapsed);
        occupancy::publish(&mut self.records, &mut self.window_clock, &self.gauges, &baseline, now);

        let has_alternative = self.records.iter().any(Record::can_take_over);
        for record in &self.records {
            let aborts = has_alternative && record.aborts_requests(&baseline);
            record.node().aborts_requests.store(aborts, Relaxed);
        }
        actions
    }

    fn probe(&self, index: usize) -> Probe {
        let suspect = &self.records[index];
        let mut controls = Vec::new();
        if !matches!(suspect.health.state(), NodeState::Ejected(_)) {
            let start = self.gauges.random.bits() as usize % self.records.len();
            let (before, after) = self.records.split_at(start);
            let peers = after
                .iter()
                .chain(before)
                .filter(|peer| peer.can_take_over() && !std::ptr::eq(*peer, suspect));
            let (silent, lively): (Vec<_>, Vec<_>) =
                peers.take(CONTROL_PROBES).partition(|peer| peer.metrics.is_silent());
            controls.extend(lively.into_iter().chain(silent).map(|peer| Arc::clone(peer.node())));
        }
        Probe { node: Arc::clone(suspect.node()), controls }
    }

    /// Works out which nodes take ordinary traffic, and how much.
    fn publish_rotation(&mut self, now: Nanos, elapsed: Nanos) {
        let healthy = self.records.iter().filter(|record| record.health.is_healthy());
        let tiers = healthy.map(|record| record.member.rank.tier);
        let tier = tiers
            .filter(|&tier| tier != Rank::OUT_OF_SCOPE)
            .min()
            .unwrap_or(Rank::OUT_OF_SCOPE - 1);
        for record in &mut self.records {
            record.in_rotation = record.health.is_healthy() && record.member.rank.tier <= tier;
            record.node().set_excluded(!record.in_rotation);
        }
        if let Some(fade_in) = &self.fade_in {
            fade_in.publish(&mut self.records, now);
        }
        self.gauges.tier.store(tier, Relaxed);
        self.gauges
            .capacity
            .set(in_rotation(&self.records).map(|record| record.node().share.get()).sum());
        if let Some(zones) = &mut self.zones {
            zones.publish(&self.records, &self.gauges, elapsed);
        }
    }

    fn record_of(&mut self, node: &Node) -> Option<&mut Record> {
        let id = node.endpoint().id();
        let index =
            self.records.binary_search_by(|record| record.node().endpoint().id().cmp(id)).ok()?;
        Some(&mut self.records[index]).filter(|record| std::ptr::eq(&**record.node(), node))
    }

    pub(super) fn record_probe(&mut self, node: &Node, result: ProbeResult) {
        if let Some(record) = self.record_of(node) {
            record.health.record_probe(result);
        }
    }

    pub(super) fn eject_for_good(&mut self, node: &Node) {
        if let Some(record) = self.record_of(node) {
            record.health.eject_for_good(node);
        }
        self.publish_rotation(self.gauges.clock.now(), 0);
    }

    pub(super) fn reports(&self) -> Vec<NodeReport> {
        let report = |record: &Record| NodeReport {
            node: Arc::clone(record.node()),
            state: match record.health.state() {
                NodeState::Healthy if !record.is_settled() => NodeState::FadingIn,
                state => state,
            },
            requests: record.metrics.requests(record.node()),
            failures: record.node().failures.load(Relaxed),
            latency: record.metrics.latency.get().map(|nanos| Duration::from_nanos(nanos as u64)),
        };
        self.records.iter().map(report).collect()
    }
}
