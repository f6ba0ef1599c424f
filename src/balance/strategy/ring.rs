//! The consistent-hash strategy, and its walk past nodes that cannot take a key.

use super::bound::{LoadSignal, fits_in_flight, occupancy_pressure};
use super::cache_aware::CacheAwarePicker;
use super::{HashRing, Picker, Strategy};
use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;
use crate::error::BoxError;

const MAX_VIRTUAL_NODES: u32 = 10_000;
/// The most points that weights may add to a ring, which take about 200 MB.
const MAX_WEIGHTED_POINTS: u64 = 10_000_000;
const MAX_HOPS: usize = 32;
/// Hops that go clockwise, before the rest go to random points. A key that overloads this many
/// neighbours needs more nodes than a short clockwise walk could ever reach.
const CLOCKWISE_HOPS: usize = 4;

/// Skipper's consistent-hash ring: each key has an owner, and few keys move when nodes do.
///
/// A key whose owner is ineligible goes to the next node clockwise. A request without a key
/// goes to a random point.
#[derive(Clone, Debug)]
pub struct Ring {
    virtual_nodes: u32,
    balance_factor: Option<f64>,
    load_signal: LoadSignal,
    max_hops: Option<usize>,
    is_cache_aware: bool,
}

impl Default for Ring {
    fn default() -> Self {
        Self {
            virtual_nodes: 100,
            balance_factor: None,
            load_signal: LoadSignal::InFlight,
            max_hops: None,
            is_cache_aware: false,
        }
    }
}

impl Ring {
    /// A ring with 100 points per node and no bound on load.
    pub fn new() -> Self {
        Self::default()
    }

    /// The ring for caches. It bounds load by moving whole keys, so that they go on hitting.
    ///
    /// A hot key is spread over as few nodes as its share of the requests needs. A node that keeps
    /// getting over 1.15 times its share, or that is saturated, offloads some keys to their next
    /// owners. All other keys are placed as by [`Ring::new`].
    ///
    /// So a key can be in several caches, and a write to it reaches only one of them.
    pub fn cache_aware() -> Self {
        Self { is_cache_aware: true, ..Self::default() }
    }

    /// Points per node and unit of weight, from 1 to 10,000. Only the default, 100, agrees with
    /// Skipper.
    #[must_use]
    pub fn virtual_nodes(mut self, count: u32) -> Self {
        self.virtual_nodes = count;
        self
    }

    /// Bounds load: a node above `factor` times the mean passes requests on. At least 1; try
    /// 1.25. Each such request may miss, so for caches prefer [`Ring::cache_aware`].
    #[must_use]
    pub fn balance_factor(mut self, factor: f64) -> Self {
        self.balance_factor = Some(factor);
        self
    }

    /// What the balance factor bounds. The default is [`LoadSignal::InFlight`].
    #[must_use]
    pub fn load_signal(mut self, signal: LoadSignal) -> Self {
        self.load_signal = signal;
        self
    }

    /// With [`LoadSignal::Occupancy`], how many nodes after the owner to look at before taking
    /// the least loaded one seen. From 1 to 32; the default is 10.
    #[must_use]
    pub fn max_hops(mut self, hops: usize) -> Self {
        self.max_hops = Some(hops);
        self
    }

    /// The placement of keys on `nodes`, for finding owners without a balancer.
    pub fn layout(&self, nodes: &[Endpoint]) -> HashRing {
        HashRing::new(nodes, self.virtual_nodes.clamp(1, MAX_VIRTUAL_NODES))
    }
}

impl Strategy for Ring {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        if self.is_cache_aware {
            return Box::new(CacheAwarePicker::new(self.layout(nodes), nodes));
        }
        let bound = match (self.balance_factor, self.load_signal) {
            (None, _) => Bound::None,
            (Some(factor), LoadSignal::InFlight) => Bound::InFlight { factor },
            (Some(factor), LoadSignal::Occupancy) => {
                Bound::Occupancy { factor, max_hops: self.max_hops.unwrap_or(10).min(MAX_HOPS) }
            }
        };
        Box::new(RingPicker { ring: self.layout(nodes), bound })
    }

    fn validate(&self) -> Result<(), BoxError> {
        let by_occupancy = self.load_signal == LoadSignal::Occupancy;
        let problem = if !(1..=MAX_VIRTUAL_NODES).contains(&self.virtual_nodes) {
            "`virtual_nodes` must be from 1 to 10,000"
        } else if self.is_cache_aware && (self.balance_factor.is_some() || by_occupancy) {
            "`cache_aware` bounds load itself, so it takes no `balance_factor` or `load_signal`"
        } else if self.balance_factor.is_some_and(|factor| !factor.is_finite() || factor < 1.0) {
            "`balance_factor` must be a finite number of at least 1"
        } else if by_occupancy && self.balance_factor.is_none() {
            "`load_signal` has no effect without a `balance_factor`"
        } else if self.max_hops.is_some() && !by_occupancy {
            "`max_hops` has no effect without `LoadSignal::Occupancy`"
        } else if self.max_hops.is_some_and(|hops| !(1..=MAX_HOPS).contains(&hops)) {
            "`max_hops` must be from 1 to 32"
        } else {
            return Ok(());
        };
        Err(problem.into())
    }

    fn validate_nodes(&self, nodes: &[Endpoint]) -> Result<(), BoxError> {
        let added_weight: u64 = nodes.iter().map(|node| u64::from(node.valid_weight() - 1)).sum();
        let points = added_weight * u64::from(self.virtual_nodes);
        if points > MAX_WEIGHTED_POINTS {
            let advice = "lower the weights or `virtual_nodes`";
            return Err(format!("the weights add {points} points to the ring, over the limit of ten million; {advice}").into());
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Bound {
    None,
    InFlight { factor: f64 },
    Occupancy { factor: f64, max_hops: usize },
}

impl Bound {
    /// A hot key misses once on each node that it spills to, and any other key nearly every time.
    /// So hot keys leave a busy node first, at half of its headroom.
    #[inline]
    fn for_key(self, context: &mut PickContext<'_>, key: u64) -> Self {
        let Self::Occupancy { factor, max_hops } = self else { return self };
        let shares = context.gauges().start_key_shares(false);
        shares.count(key, context.random() as u32);
        let factor = if shares.share_of(key).is_some() { factor.midpoint(1.0) } else { factor };
        Self::Occupancy { factor, max_hops }
    }

    #[inline]
    fn fits(self, context: &PickContext<'_>, node: usize) -> bool {
        match self {
            Self::None => true,
            Self::InFlight { factor } => fits_in_flight(context, node, factor),
            Self::Occupancy { factor, .. } => occupancy_pressure(context, node, factor) <= 1.0,
        }
    }
}

struct RingPicker {
    ring: HashRing,
    bound: Bound,
}

impl Picker for RingPicker {
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let key = context.key_hash().inspect(|_| context.gauges().note_keyed_pick());
        let hash = key.unwrap_or_else(|| context.random());
        let owner = self.ring.owner_at(hash)?;
        let bound = match key {
            _ if context.lacks_working_node() => Bound::None,
            Some(key) => self.bound.for_key(context, key),
            None => self.bound,
        };
        if context.is_eligible(owner) && bound.fits(context, owner) {
            return Some(owner);
        }
        match bound {
            Bound::Occupancy { factor, max_hops } => {
                self.capped_walk(context, hash, factor, max_hops)
            }
            Bound::None | Bound::InFlight { .. } => self.full_walk(context, hash, owner, bound),
        }
    }
}

impl RingPicker {
    /// `owner` is known not to take the key.
    fn full_walk(
        &self,
        context: &mut PickContext<'_>,
        hash: u64,
        owner: usize,
        bound: Bound,
    ) -> Option<usize> {
        let mut walk = self.ring.walk(hash);
        // Every eligible node can be above the mean when others are ruled out for this request.
        let mut least_loaded = None;
        while let Some(node) = next_eligible(&mut walk, context, &[]) {
            if node != owner && bound.fits(context, node) {
                return Some(node);
            }
            context.hops += 1;
            if least_loaded
                .is_none_or(|least| context.load_per_weight(node) < context.load_per_weight(least))
            {
                least_loaded = Some(node);
            }
        }
        least_loaded
    }

    fn capped_walk(
        &self,
        context: &mut PickContext<'_>,
        hash: u64,
        factor: f64,
        max_hops: usize,
    ) -> Option<usize> {
        let mut walk = self.ring.walk(hash);
        let mut seen = [0; MAX_HOPS + 1];
        let mut least_loaded: Option<(usize, f64)> = None;
        for hop in 0..=max_hops.min(context.node_count() - 1) {
            if hop > CLOCKWISE_HOPS {
                walk = self.ring.walk(context.random());
            }
            let Some(node) = next_eligible(&mut walk, context, &seen[..hop]) else {
                break;
            };
            seen[hop] = node;
            context.hops = hop as u32;
            let pressure = occupancy_pressure(context, node, factor);
            if pressure <= 1.0 {
                return Some(node);
            }
            if least_loaded.is_none_or(|(_, least)| pressure < least) {
                least_loaded = Some((node, pressure));
            }
        }
        least_loaded.map(|(node, _)| node)
    }
}

fn next_eligible(
    walk: &mut impl Iterator<Item = usize>,
    context: &mut PickContext<'_>,
    seen: &[usize],
) -> Option<usize> {
    walk.find(|&node| {
        let eligible = context.is_eligible(node) && !seen.contains(&node);
        context.pass_over(node);
        eligible
    })
}
