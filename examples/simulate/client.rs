//! The balancers under comparison, each as one client runs it.

use std::time::Duration;

use alternator_lb::{
    Balancer, Endpoint, FadeIn, Lease, LoadSignal, NodeState, Ring, RoundRobin, Sandbox, Zones,
};
use fastrand::Rng;

use crate::model::{Key, Micros, SECOND, ZONES};
use crate::shared_ring::SharedRing;

const BALANCE_FACTOR: f64 = 1.25;
/// The defaults of [`FadeIn`].
pub const FADE_SECONDS: u32 = 30;
const FADE_EXPONENT: f64 = 2.5;
/// Half the default, to keep the run short.
const ZONE_RAMP_SECONDS: u32 = 30;

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    /// The cache-aware ring, with fade-in.
    Ours,
    OursWithZones,
    OursWithoutFadeIn,
    /// It sends no second copies, so its misses are the fewest that a ring can have.
    PlainRing,
    Occupancy,
    InFlightBound,
    RoundRobin,
    /// The plain ring with the library's fade-in.
    FadeByKey,
    /// The plain ring, where each request draws between the old ring and the new one.
    FadeByRequest,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ours | Self::OursWithZones => "cache-aware",
            Self::OursWithoutFadeIn => "without fade-in",
            Self::Occupancy => "occupancy",
            Self::PlainRing => "plain ring",
            Self::InFlightBound => "in-flight bound",
            Self::RoundRobin => "round-robin",
            Self::FadeByKey => "draw from the key",
            Self::FadeByRequest => "draw per request",
        }
    }

    pub fn sends_second_copies(self) -> bool {
        self != Self::PlainRing
    }

    pub fn ring(self) -> SharedRing {
        let bounded = Ring::new().balance_factor(BALANCE_FACTOR);
        SharedRing::new(match self {
            Self::Ours | Self::OursWithZones | Self::OursWithoutFadeIn => Ring::cache_aware(),
            Self::Occupancy => bounded.load_signal(LoadSignal::Occupancy),
            Self::InFlightBound => bounded,
            _ => Ring::new(),
        })
    }

    fn sandbox(self, ring: &SharedRing, pods: &[Endpoint], zone: usize, rng: &mut Rng) -> Sandbox {
        let builder = Balancer::builder(pods.to_vec()).strategy(ring.clone());
        let ramp = Duration::from_secs(ZONE_RAMP_SECONDS.into());
        let builder = match self {
            Self::Ours | Self::FadeByKey => builder.fade_in(FadeIn::new()),
            Self::OursWithZones => {
                builder.fade_in(FadeIn::new()).zones(Zones::prefer(ZONES[zone]).ramp(ramp))
            }
            Self::RoundRobin => builder.strategy(RoundRobin::new()),
            _ => builder,
        };
        let mut sandbox = builder.sandbox(rng.u64(..)).expect("the settings are valid");
        // Independent clients do not tick in step.
        sandbox.advance(Duration::from_micros(rng.u64(..u64::from(SECOND))));
        sandbox
    }
}

pub struct Client {
    zone: usize,
    now: Micros,
    contender: Contender,
    ring: SharedRing,
    sandbox: Sandbox,
    old_ring: Option<OldRing>,
    rng: Rng,
    /// Whether it had the watched pod ejected when last seen, and how often it has begun to.
    pub is_ejecting: bool,
    pub ejections: u32,
}

/// What [`Contender::FadeByRequest`] keeps from before a scale-up.
struct OldRing {
    sandbox: Sandbox,
    age: Micros,
    share: f64,
}

impl Client {
    pub fn new(
        contender: Contender,
        ring: &SharedRing,
        pods: &[Endpoint],
        zone: usize,
        mut rng: Rng,
    ) -> Self {
        Self {
            zone,
            now: 0,
            contender,
            ring: ring.clone(),
            sandbox: contender.sandbox(ring, pods, zone, &mut rng),
            old_ring: None,
            rng,
            is_ejecting: false,
            ejections: 0,
        }
    }

    pub fn pick(&mut self, key: Key, tried: &[Endpoint]) -> Option<Lease> {
        let sandbox = match &self.old_ring {
            Some(old) if self.rng.f64() < old.share => &old.sandbox,
            _ => &self.sandbox,
        };
        sandbox.pick_avoiding(key.to_le_bytes(), tried)
    }

    pub fn state(&self, pod: &Endpoint) -> Option<NodeState> {
        self.sandbox.state(pod)
    }

    pub fn scale_to(&mut self, pods: &[Endpoint]) {
        if self.contender == Contender::FadeByRequest {
            let new = self.contender.sandbox(&self.ring, pods, self.zone, &mut self.rng);
            self.old_ring = Some(OldRing {
                sandbox: std::mem::replace(&mut self.sandbox, new),
                age: 0,
                share: 1.0,
            });
        } else {
            self.sandbox.set_members(pods.to_vec());
        }
    }

    /// Brings the client's clock up to `now`. That must come before it picks or ends a lease.
    pub fn at(&mut self, now: Micros) -> &mut Self {
        let time = now - std::mem::replace(&mut self.now, now);
        if time > 0 {
            self.advance(time);
        }
        self
    }

    fn advance(&mut self, time: Micros) {
        let duration = Duration::from_micros(time.into());
        self.sandbox.advance(duration);
        if let Some(old) = &mut self.old_ring {
            old.sandbox.advance(duration);
            old.age += time;
            let progress = f64::from(old.age) / f64::from(FADE_SECONDS * SECOND);
            old.share = 1.0 - progress.powf(FADE_EXPONENT);
        }
    }
}
