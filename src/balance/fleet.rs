//! The set of nodes: picks on one side, membership changes and ticks on the other.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::clock::Clock;
use super::context::PickRequest;
use super::gauges::Gauges;
use super::lease::Lease;
use super::monitor::{Actions, Monitor, NodeReport};
use super::node::{Gate, Node};
use super::policy::Policy;
use super::snapshot::Snapshot;
use super::strategy::{Picker, RoundRobin, Strategy};
use crate::endpoint::{Endpoint, Rank};
use crate::environment::Random;

pub(crate) struct Fleet {
    snapshot: ArcSwap<Snapshot>,
    /// The previous snapshot, if a pick was still reading it. It is kept here so that the pick
    /// does not hold the last reference, and have to free it.
    retired: Mutex<Option<Arc<Snapshot>>>,
    gauges: Arc<Gauges>,
    monitor: Mutex<Monitor>,
    policy: Policy,
}

impl Fleet {
    pub(crate) fn new(policy: Policy, clock: Arc<dyn Clock>, random: Random) -> Self {
        let gauges = Arc::new(Gauges::new(clock, random));
        let empty = Snapshot {
            endpoints: Arc::new([]),
            members: Box::new([]),
            picker: Box::new(RoundRobin::new()),
            widest_tier: 0,
            fades_in: false,
        };
        Self {
            snapshot: ArcSwap::from_pointee(empty),
            retired: Mutex::new(None),
            monitor: Mutex::new(Monitor::new(
                policy.health.clone(),
                policy.fade_in.clone(),
                policy.zones.clone(),
                policy.probes,
                Arc::clone(&gauges),
            )),
            gauges,
            policy,
        }
    }

    /// `None` if there is no node, or none is left that the request has not tried.
    #[inline]
    pub(crate) fn pick(&self, request: &PickRequest<'_>) -> Option<Lease> {
        self.snapshot.load().pick(&self.gauges, request)
    }

    /// Where a pick would send `request` now.
    pub(crate) fn choose(&self, request: &PickRequest<'_>) -> Option<Endpoint> {
        let snapshot = self.snapshot.load();
        let (node, _hops) = snapshot.choose(&self.gauges, request)?;
        snapshot.endpoints.get(node).cloned()
    }

    /// Whether the key of `request` ties it to a node that has well over its share of the load.
    pub(crate) fn is_owner_crowded(&self, request: &PickRequest<'_>) -> bool {
        self.snapshot.load().is_owner_crowded(&self.gauges, request)
    }

    /// Whether any lease is held, also on a node that is no longer listed.
    pub(crate) fn has_leases(&self) -> bool {
        self.gauges.in_flight.open() > 0
    }

    pub(crate) fn gauges(&self) -> &Arc<Gauges> {
        &self.gauges
    }

    pub(crate) fn strategy(&self) -> &dyn Strategy {
        &*self.policy.strategy
    }

    /// The members, sorted by id.
    pub(crate) fn members(&self) -> Arc<[Endpoint]> {
        Arc::clone(&self.snapshot.load().endpoints)
    }

    pub(crate) fn node(&self, endpoint: &Endpoint) -> Option<Arc<Node>> {
        let snapshot = self.snapshot.load();
        Some(Arc::clone(&snapshot.members[endpoint.position_in(&snapshot.endpoints)?].node))
    }

    /// Whether a node in scope is out of rotation because it has stopped answering.
    pub(crate) fn has_hung_node(&self) -> bool {
        let members = &self.snapshot.load().members;
        members.iter().any(|it| it.rank.tier != Rank::OUT_OF_SCOPE && it.node.gate() == Gate::Hung)
    }

    /// Whether no node works, so that all take their share of requests.
    pub(crate) fn is_panic(&self) -> bool {
        self.gauges.is_panic.load(Relaxed)
    }

    /// A node that no pick chooses, but that can be leased, and is judged like the others.
    pub(crate) fn unlisted_node(&self, endpoint: &Endpoint) -> Arc<Node> {
        self.monitor.lock().add_unlisted(endpoint)
    }

    /// Publishes `members` and says whether they differ from the last.
    /// Only one caller at a time may do this. `prepare` sees the new list before any pick does.
    pub(crate) fn set_members(
        &self,
        mut members: Vec<Endpoint>,
        prepare: impl FnOnce(&Arc<[Endpoint]>),
    ) -> bool {
        *self.retired.lock() = None;
        members.sort_by(|a, b| (a.sort_key(), a.rank().tier).cmp(&(b.sort_key(), b.rank().tier)));
        members.dedup_by(|a, b| a.sort_key() == b.sort_key());
        if *members == *self.members() {
            return false;
        }
        // The slow part, kept outside the lock so that ticks go on.
        let picker: Box<dyn Picker> = match members.as_slice() {
            [] => Box::new(RoundRobin::new()),
            members => self.policy.strategy.build(members),
        };
        let tiers = members.iter().map(|member| member.rank().tier);
        let widest_tier = tiers.filter(|&tier| tier != Rank::OUT_OF_SCOPE).max().unwrap_or(0);

        let endpoints: Arc<[Endpoint]> = members.into();
        prepare(&endpoints);
        let members = self.monitor.lock().set_members(&endpoints);
        let fades_in = self.policy.fade_in.is_some();
        let snapshot = Snapshot { endpoints, members, picker, widest_tier, fades_in };
        let previous = self.snapshot.swap(Arc::new(snapshot));
        *self.retired.lock() = (Arc::strong_count(&previous) > 1).then_some(previous);
        true
    }

    /// Judges what has happened since the last tick. It skips a turn rather than hold up the
    /// runtime's thread behind a membership change.
    pub(crate) fn tick(&self) -> Actions {
        self.monitor.try_lock().map(|mut monitor| monitor.tick()).unwrap_or_default()
    }

    /// How soon the next tick is due while there is traffic.
    pub(crate) fn tick_interval(&self) -> Duration {
        Duration::from_nanos(Monitor::interval(self.snapshot.load().members.len()))
    }

    /// Completes at the next pick.
    pub(crate) async fn next_pick(&self) {
        self.gauges.traffic.lower();
        poll_fn(|context| self.gauges.traffic.poll_raised(context)).await;
    }

    pub(super) fn eject_for_good(&self, node: &Node) {
        self.monitor.lock().eject_for_good(node);
    }

    /// The members' reports, and the unlisted node's.
    pub(crate) fn reports(&self) -> (Vec<NodeReport>, Option<NodeReport>) {
        self.monitor.lock().reports()
    }

    /// The widest tier that ordinary traffic uses now.
    pub(crate) fn tier(&self) -> u8 {
        self.snapshot.load().current_tier(&self.gauges)
    }

    pub(crate) fn hops(&self) -> u64 {
        self.gauges.hops.get()
    }

    /// The share of traffic that zone preference keeps local now.
    pub(crate) fn local_share(&self) -> f64 {
        self.gauges.local_share.get()
    }
}
