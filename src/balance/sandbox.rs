//! The real balancing code on a virtual clock.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clock::{Clock, Nanos, nanos};
use super::context::PickRequest;
use super::fleet::Fleet;
use super::lease::Lease;
use super::monitor::NodeState;
use super::options::PickOptions;
use super::policy::Policy;
use crate::endpoint::Endpoint;
use crate::environment::Random;

/// A balancer with a virtual clock and seeded randomness, for testing pickers and for
/// simulations. It needs no runtime, and time passes only in [`advance`](Self::advance).
///
/// ```
/// use alternator_lb::{Balancer, Endpoint, LeastLoaded};
///
/// let nodes = Endpoint::parse_list("a.example, b.example")?;
/// let sandbox = Balancer::builder(nodes.clone()).strategy(LeastLoaded::new()).sandbox(1)?;
/// let _busy = sandbox.occupy(&nodes[0]);
/// assert_eq!(sandbox.pick_any().unwrap().endpoint(), &nodes[1]);
/// # Ok::<(), alternator_lb::Error>(())
/// ```
pub struct Sandbox {
    fleet: Fleet,
    clock: Arc<VirtualClock>,
    next_tick: Nanos,
}

#[derive(Default)]
struct VirtualClock(AtomicU64);

impl Clock for VirtualClock {
    fn now(&self) -> Nanos {
        self.0.load(Relaxed)
    }
}

impl Sandbox {
    pub(crate) fn new(policy: Policy, members: Vec<Endpoint>, seed: u64) -> Self {
        let clock = Arc::new(VirtualClock::default());
        let fleet = Fleet::new(policy, clock.clone(), Random::seeded(seed));
        fleet.set_members(members, |_| {});
        let next_tick = nanos(fleet.tick_interval());
        Self { fleet, clock, next_tick }
    }

    /// As [`Balancer::pick`](crate::Balancer::pick). `None` if there is no node.
    pub fn pick(&self, key: impl AsRef<[u8]>) -> Option<Lease> {
        self.pick_avoiding(key, &[])
    }

    /// As [`Balancer::pick_any`](crate::Balancer::pick_any). `None` if there is no node.
    pub fn pick_any(&self) -> Option<Lease> {
        self.fleet.pick(&PickRequest::default())
    }

    /// As [`Balancer::pick_avoiding`](crate::Balancer::pick_avoiding). `None` if no node is left.
    pub fn pick_avoiding(&self, key: impl AsRef<[u8]>, tried: &[Endpoint]) -> Option<Lease> {
        self.pick_with(PickOptions::new().key(key).avoiding(tried))
    }

    /// As [`Balancer::pick_with`](crate::Balancer::pick_with). `None` if no node is left.
    pub fn pick_with(&self, options: PickOptions<'_>) -> Option<Lease> {
        self.fleet.pick(&options.0)
    }

    /// Puts one request on `endpoint` without asking the picker. `None` if it is not a member.
    pub fn occupy(&self, endpoint: &Endpoint) -> Option<Lease> {
        Some(Lease::new(&self.fleet.node(endpoint)?, &PickRequest::default()))
    }

    /// Takes `endpoint` out of rotation for as long as it is a member.
    pub fn eject(&self, endpoint: &Endpoint) {
        if let Some(node) = self.fleet.node(endpoint) {
            self.fleet.eject_for_good(&node);
        }
    }

    /// The health of `endpoint`. `None` if it is not a member.
    pub fn state(&self, endpoint: &Endpoint) -> Option<NodeState> {
        let mut reports = self.fleet.reports().0.into_iter();
        reports
            .find(|report| report.node.endpoint().sort_key() == endpoint.sort_key())
            .map(|report| report.state)
    }

    /// Replaces the members, as discovery would.
    pub fn set_members(&self, members: Vec<Endpoint>) {
        self.fleet.set_members(members, |_| {});
    }

    /// Lets `time` pass, with the health checks that fall due in it.
    pub fn advance(&mut self, time: Duration) {
        let end = self.clock.now().saturating_add(nanos(time));
        while self.next_tick <= end {
            self.clock.0.store(self.next_tick, Relaxed);
            self.fleet.tick();
            self.next_tick += nanos(self.fleet.tick_interval());
        }
        self.clock.0.store(end, Relaxed);
    }
}

impl fmt::Debug for Sandbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sandbox").field("members", &self.fleet.members()).finish_non_exhaustive()
    }
}
