//! Turns what leases have counted into judgements, once per tick and off the request path.

mod baseline;
mod caches;
mod ejection;
mod fade_in;
mod latencies;
mod metrics;
mod misses;
mod occupancy;
mod offload;
mod outlier;
mod probing;
mod record;
mod service_time;
mod state;
mod window;
mod zones;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use fade_in::FadeIn;
pub(crate) use record::Actions;
pub use state::{NodeState, Symptom};
pub use zones::Zones;

use self::baseline::{Baseline, quantile};
use self::ejection::Ejection;
use self::latencies::Latencies;
use self::metrics::{Context, NodeMetrics};
use self::occupancy::WindowClock;
use self::offload::Offload;
use self::probing::Probing;
use self::record::{Record, Tick, in_rotation};
use self::window::Window;
use self::zones::ZoneRamp;
use super::clock::{MILLISECOND, Nanos, SECOND};
use super::gauges::Gauges;
use super::health::Health;
use super::key_shares::Aging;
use super::latency::Class;
use super::member::Member;
use super::node::{Node, UNSETTLED};
use crate::endpoint::{Endpoint, Rank};

const SHORTEST_TICK: Nanos = 5 * MILLISECOND;
/// A tick visits every node, so a large fleet ticks less often.
const TICK_PER_NODE: Nanos = 10_000;
/// How long an unhealthy node is remembered after it leaves, in case it is listed again.
const EJECTION_MEMORY: Nanos = 60 * SECOND;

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
    ejection_history: HashMap<u64, (Ejection, Nanos)>,
    /// Nodes that have left with requests on them, which could still hang.
    draining: Vec<Record>,
    /// A rollout's old load balancer.
    unlisted: Option<Record>,
    latencies: [Latencies; Class::TIMED],
    settings: Health,
    last_tick: Nanos,
    window_clock: WindowClock,
    aging: Aging,
    fade_in: Option<FadeIn>,
    zones: Option<ZoneRamp>,
    probes: bool,
}

impl Monitor {
    pub(super) fn new(
        settings: Health,
        fade_in: Option<FadeIn>,
        zones: Option<Zones>,
        probes: bool,
        gauges: Arc<Gauges>,
    ) -> Self {
        Self {
            records: Vec::new(),
            ejection_history: HashMap::new(),
            draining: Vec::new(),
            unlisted: None,
            latencies: Default::default(),
            settings,
            last_tick: gauges.clock.now(),
            window_clock: WindowClock::default(),
            aging: Aging::default(),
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

    /// `members` are sorted by id.
    pub(super) fn set_members(&mut self, members: &[Endpoint]) -> Box<[Member]> {
        let now = self.gauges.clock.now();
        let joins_later = !self.records.is_empty();
        let mut old = std::mem::take(&mut self.records).into_iter().peekable();
        let mut leavers = Vec::new();
        self.records.reserve(members.len());
        let total_weight: u32 = members.iter().map(Endpoint::valid_weight).sum();
        let mean_weight = f64::from(total_weight) / members.len() as f64;
        for member in members {
            let precedes =
                |record: &Record| record.node().endpoint().sort_key() < member.sort_key();
            leavers.extend(std::iter::from_fn(|| old.next_if(precedes)));
            let kept = old.next_if(|record| record.node().endpoint().is_same_node(member));
            let mut record = kept.unwrap_or_else(|| self.admit(member, joins_later, now));
            record.node().relabel(member);
            record.member.weight = (f64::from(member.valid_weight()) / mean_weight) as f32;
            record.member.rank = member.rank();
            record.member.is_local = self.zones.as_ref().is_some_and(|it| it.is_local(member));
            self.records.push(record);
        }
        fade_in::remember_shares(&self.records, now);
        if let Some(zones) = &mut self.zones {
            zones.count_zones(members);
        }
        self.ejection_history
            .retain(|_, (_, left_at)| now.saturating_sub(*left_at) < EJECTION_MEMORY);
        leavers.into_iter().chain(old).for_each(|record| self.dismiss(record, now));
        self.publish_rotation(now, 0);
        self.records.iter().map(|record| record.member.clone()).collect()
    }

    pub(super) fn add_unlisted(&mut self, endpoint: &Endpoint) -> Arc<Node> {
        let mut record = self.admit(endpoint, false, self.gauges.clock.now());
        record.member.rank.tier = Rank::OUT_OF_SCOPE;
        // It adds a hop and waits for nodes of its own, so the members' latency is no measure of it.
        record.node().miss_allowance.store(record.metrics.misses.allowance_if_empty(), Relaxed);
        Arc::clone(self.unlisted.insert(record).node())
    }

    fn admit(&mut self, member: &Endpoint, joins_later: bool, now: Nanos) -> Record {
        let fades_in = joins_later && self.fade_in.is_some();
        let node = Arc::new(Node::new(member.clone(), Arc::clone(&self.gauges), now));
        let ejection = match self.ejection_history.remove(&member.id_hash()) {
            Some((ejection, left_at)) if now.saturating_sub(left_at) < EJECTION_MEMORY => {
                ejection.resume(&node, &self.settings, now)
            }
            _ if fades_in => Ejection::joining(&node, now),
            _ => Ejection::default(),
        };
        if fades_in {
            node.settled_at.store(UNSETTLED, Relaxed);
            node.share.set(0.0);
        }
        let mut metrics = NodeMetrics::default();
        if joins_later {
            metrics.misses.start_warming();
        }
        Record {
            member: Member { node, weight: 1.0, rank: member.rank(), is_local: false },
            metrics,
            offload: Offload::default(),
            ejection,
            probing: Probing::default(),
            window: Window::default(),
            fading_since: None,
            in_rotation: false,
        }
    }

    fn dismiss(&mut self, mut record: Record, now: Nanos) {
        record.node().set_excluded(true);
        if record.ejection.state().symptom().is_some() {
            let id = record.node().endpoint().id_hash();
            self.ejection_history.insert(id, (record.ejection.clone(), now));
        }
        (record.in_rotation, record.member.rank.tier) = (false, Rank::OUT_OF_SCOPE);
        self.draining.push(record);
    }

    pub(super) fn tick(&mut self) -> Actions {
        let now = self.gauges.clock.now();
        let since_last = now.saturating_sub(self.last_tick);
        // If this process was held up, the nodes are not to blame for the time it lost.
        let elapsed = since_last.min(2 * Self::interval(self.records.len()));
        self.last_tick = now;
        self.draining.retain(|record| record.node().in_flight() > 0);

        let mut actions = self.measure(elapsed);
        let peers = self.records.iter().map(Record::as_peer);
        let mut baseline = Baseline::of(peers, &self.gauges, &self.settings);
        if self.gauges.is_panic.load(Relaxed) != baseline.is_panic {
            self.gauges.is_panic.store(baseline.is_panic, Relaxed);
        }
        let tick = Tick {
            settings: &self.settings,
            probes: self.probes,
            elapsed,
            now,
            steering_threshold: (self.settings.slow_factor / 2.0).log2(),
            is_cache_aware: self.gauges.is_cache_aware.load(Relaxed),
            has_backlog: self.gauges.has_backlog_at(now),
        };
        let started = in_rotation(&self.records).map(|it| it.metrics.activity.started);
        let requests = started.map(u64::from).sum();
        self.gauges.size_batches(requests, since_last);
        if let Some(shares) = self.gauges.key_shares.get() {
            self.aging.advance(shares, requests, self.records.len(), now);
            if tick.is_cache_aware {
                caches::offload(&mut self.records, requests, &self.gauges, &baseline, &tick);
            }
        }
        // This comes second, so that a node that has just been taken back is not presumed empty.
        if self.gauges.is_keyed.load(Relaxed) {
            caches::allow_for_misses(&mut self.records, &tick);
        }
        for record in self.records.iter_mut().chain(&mut self.draining).chain(&mut self.unlisted) {
            record.review(&mut baseline, &tick, &mut actions);
        }
        self.publish_rotation(now, elapsed);
        occupancy::publish(&mut self.records, &mut self.window_clock, &self.gauges, &baseline, now);
        actions
    }

    /// Takes in what the leases have counted, and publishes what each class of request takes.
    fn measure(&mut self, elapsed: Nanos) -> Actions {
        let round_trips = in_rotation(&self.records).filter_map(|it| it.node().round_trip());
        let median = quantile(round_trips.map(|time| time as f64), 0.5).unwrap_or(0.0);
        self.gauges.round_trip.set(median);
        let mut context = Context {
            settings: &self.settings,
            elapsed,
            now: self.last_tick,
            median_round_trip: median as Nanos,
            latencies: &mut self.latencies,
            samples: Vec::new(),
        };
        let mut actions = Actions::default();
        for record in self.records.iter_mut().chain(&mut self.draining).chain(&mut self.unlisted) {
            record.metrics.update(&record.member.node, record.in_rotation, &mut context);
            let activity = record.metrics.activity;
            actions.saw_traffic |= activity.started > 0 || activity.in_flight > 0;
            actions.awaits_replies |= activity.started > 0 || activity.in_flight > activity.streams;
            actions.saw_refusal |= activity.refusals > 0;
        }
        let successes = self.records.iter().map(|record| record.metrics.activity.successes);
        self.gauges.body_pause.fade(successes.fold(0, u32::saturating_add));
        let classes = self.latencies.iter_mut().zip(&self.gauges.expectations);
        classes.for_each(|(latencies, expectation)| latencies.publish(expectation));
        actions
    }

    /// Works out which nodes take ordinary traffic, and how much.
    fn publish_rotation(&mut self, now: Nanos, elapsed: Nanos) {
        let healthy = self.records.iter().filter(|record| record.ejection.is_healthy());
        let tiers = healthy.map(|record| record.member.rank.tier);
        let tier = tiers
            .filter(|&tier| tier != Rank::OUT_OF_SCOPE)
            .min()
            .unwrap_or(Rank::OUT_OF_SCOPE - 1);
        for record in &mut self.records {
            record.in_rotation = record.ejection.is_healthy() && record.member.rank.tier <= tier;
            record.node().set_excluded(!record.in_rotation);
        }
        if let Some(fade_in) = &self.fade_in {
            fade_in.publish(&mut self.records, now);
        }
        self.gauges.tier.store(tier, Relaxed);
        let on_trial = self.records.iter().filter(|record| record.ejection.is_on_trial());
        let trial_tier = on_trial.map(|record| record.member.rank.tier).min();
        self.gauges.trial_tier.store(trial_tier.unwrap_or(u8::MAX), Relaxed);
        self.gauges.capacity.set(in_rotation(&self.records).map(Record::capacity).sum());
        if let Some(zones) = &mut self.zones {
            zones.publish(&self.records, &self.gauges, elapsed);
        }
    }

    pub(super) fn eject_for_good(&mut self, node: &Node) {
        for record in self.records.iter_mut().filter(|it| std::ptr::eq(&**it.node(), node)) {
            record.ejection.keep_out(node, Symptom::Unreachable, Nanos::MAX);
        }
        self.publish_rotation(self.gauges.clock.now(), 0);
    }

    pub(super) fn reports(&self) -> (Vec<NodeReport>, Option<NodeReport>) {
        let report = |record: &Record| NodeReport {
            node: Arc::clone(record.node()),
            state: match record.ejection.state() {
                NodeState::Healthy if !record.is_settled() => NodeState::FadingIn,
                state => state,
            },
            requests: record.metrics.requests(record.node()),
            failures: record.node().failures.load(Relaxed),
            latency: record.metrics.latency.get().map(|nanos| Duration::from_nanos(nanos as u64)),
        };
        (self.records.iter().map(report).collect(), self.unlisted.as_ref().map(report))
    }
}
