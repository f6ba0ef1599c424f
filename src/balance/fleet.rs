//! The set of nodes: picks on one side, membership changes and ticks on the other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::clock::Clock;
use super::context::Demand;
use super::gauges::Gauges;
use super::lease::Lease;
use super::monitor::{Chores, FadeIn, Monitor, NodeReport, ProbeResult, Zones};
use super::node::Node;
use super::snapshot::{Indexer, Snapshot};
use super::strategy::{Picker, RoundRobin, Strategy};
use crate::endpoint::{Endpoint, Rank};
use crate::environment::Random;
use crate::error::Error;

/// How a fleet is balanced.
#[derive(Clone)]
pub(crate) struct Policy {
    pub(crate) strategy: Arc<dyn Strategy>,
    pub(crate) fade_in: Option<FadeIn>,
    pub(crate) zones: Option<Zones>,
    pub(crate) indexer: Option<Indexer>,
    /// Whether someone carries out the probes that a tick asks for.
    pub(crate) probes: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            strategy: Arc::new(RoundRobin::new()),
            fade_in: None,
            zones: None,
            indexer: None,
            probes: false,
        }
    }
}

impl Policy {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.strategy.validate().map_err(|problem| Error::config("strategy", problem))?;
        self.fade_in.as_ref().map_or(Ok(()), FadeIn::validate)?;
        self.zones.as_ref().map_or(Ok(()), Zones::validate)
    }
}

pub(crate) struct Fleet {
    snapshot: ArcSwap<Snapshot>,
    /// The one before, if a pick was still reading it. Freeing it would hold that pick up.
    retired: Mutex<Option<Arc<Snapshot>>>,
    gauges: Arc<Gauges>,
    monitor: Mutex<Monitor>,
    policy: Policy,
}

impl Fleet {
    pub(crate) fn new(policy: Policy, clock: Arc<dyn Clock>, random: Random) -> Self {
        let gauges = Arc::new(Gauges::new(clock, random));
        let empty = Snapshot {
            members: Arc::new([]),
            seats: Box::new([]),
            picker: Box::new(RoundRobin::new()),
            index: Box::new(()),
            widest_tier: 0,
            fades_in: false,
        };
        Self {
            snapshot: ArcSwap::from_pointee(empty),
            retired: Mutex::new(None),
            monitor: Mutex::new(Monitor::new(&policy, Arc::clone(&gauges))),
            gauges,
            policy,
        }
    }

    /// `None` if there is no node, or none is left that the request has not tried.
    #[inline]
    pub(crate) fn pick(&self, demand: &Demand<'_>) -> Option<Lease> {
        self.snapshot.load().pick(&self.gauges, demand)
    }

    /// The members, sorted by id.
    pub(crate) fn members(&self) -> Arc<[Endpoint]> {
        Arc::clone(&self.snapshot.load().members)
    }

    pub(crate) fn node(&self, endpoint: &Endpoint) -> Option<Arc<Node>> {
        let snapshot = self.snapshot.load();
        let index =
            snapshot.members.binary_search_by(|member| member.id().cmp(endpoint.id())).ok()?;
        Some(Arc::clone(&snapshot.seats[index].node))
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.snapshot.load().seats.iter().map(|seat| Arc::clone(&seat.node)).collect()
    }

    /// A node that is never picked or judged, but can be leased.
    pub(crate) fn outsider(&self, endpoint: Endpoint) -> Arc<Node> {
        Arc::new(Node::new(endpoint, Arc::clone(&self.gauges), 0))
    }

    /// Publishes `members` and returns the nodes that left, or `None` if nothing changed.
    /// Only one caller at a time may do this.
    pub(crate) fn set_members(&self, mut members: Vec<Endpoint>) -> Option<Vec<Arc<Node>>> {
        *self.retired.lock() = None;
        members.sort_by(|a, b| (a.id(), a.rank().tier).cmp(&(b.id(), b.rank().tier)));
        members.dedup_by(|a, b| a.id() == b.id());
        if *members == *self.members() {
            return None;
        }
        // The slow part, kept outside the lock so that ticks go on.
        let picker: Box<dyn Picker> = match members.as_slice() {
            [] => Box::new(RoundRobin::new()),
            members => self.policy.strategy.build(members),
        };
        let index =
            self.policy.indexer.as_ref().map_or_else(|| Box::new(()) as _, |make| make(&members));
        let tiers = members.iter().map(|member| member.rank().tier);
        let widest_tier = tiers.filter(|&tier| tier != Rank::OUT_OF_SCOPE).max().unwrap_or(0);

        let (seats, departed) = self.monitor.lock().set_members(&members);
        let fades_in = self.policy.fade_in.is_some();
        let members = members.into();
        let previous = self.snapshot.swap(Arc::new(Snapshot {
            members,
            seats,
            picker,
            index,
            widest_tier,
            fades_in,
        }));
        *self.retired.lock() = (Arc::strong_count(&previous) > 1).then_some(previous);
        Some(departed)
    }

    /// Judges what has happened since the last tick. It skips a turn rather than hold up the
    /// runtime's thread behind a membership change.
    pub(crate) fn tick(&self) -> Chores {
        self.monitor.try_lock().map(|mut monitor| monitor.tick()).unwrap_or_default()
    }

    /// How soon the next tick is due while there is traffic.
    pub(crate) fn tick_interval(&self) -> Duration {
        Duration::from_nanos(Monitor::interval(self.snapshot.load().seats.len()))
    }

    /// Asks the next pick to end [`Fleet::poll_traffic`].
    pub(crate) fn doze(&self) {
        self.gauges.dozing.store(true, Relaxed);
    }

    pub(crate) fn poll_traffic(&self, context: &mut Context<'_>) -> Poll<()> {
        self.gauges.alarm.register(context.waker());
        if self.gauges.dozing.load(Relaxed) { Poll::Pending } else { Poll::Ready(()) }
    }

    pub(crate) fn record_probe(&self, node: &Node, result: ProbeResult) {
        self.monitor.lock().record_probe(node, result);
    }

    pub(super) fn eject_for_good(&self, node: &Node) {
        self.monitor.lock().eject_for_good(node);
    }

    pub(crate) fn reports(&self) -> Vec<NodeReport> {
        self.monitor.lock().reports()
    }

    pub(crate) fn hops(&self) -> u64 {
        self.gauges.in_flight.hops()
    }

    /// The share of traffic that zone preference keeps local now.
    pub(crate) fn local_share(&self) -> f64 {
        self.gauges.local_share.get()
    }
}
