//! When a node on the ring is too busy to take a key.

use crate::balance::context::PickContext;

/// What a [`Ring`](crate::Ring) with a balance factor counts as load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LoadSignal {
    /// Requests in flight, exactly as Skipper counts them. The walk has no limit.
    #[default]
    InFlight,
    /// The larger of requests in flight and mean concurrency over the last 150 ms, times the
    /// node's latency relative to the fleet's, which is capped at 5. Waits for an origin are left
    /// out. The walk is limited by [`Ring::max_hops`](crate::Ring::max_hops).
    Occupancy,
}

/// Standard deviations by which a count of requests in flight may exceed the limit by chance.
const CHANCE: f64 = 3.0;

/// Skipper's rule, with its order of floating-point operations.
#[inline]
pub(super) fn fits_in_flight(context: &PickContext<'_>, node: usize, factor: f64) -> bool {
    let load = context.load(node);
    let limit = |total: f64| (1.0 + total) / context.capacity() * factor * context.weight(node);
    load == 0.0 || load <= limit(context.gauges().recent_in_flight())
}

/// The load of `node` as a multiple of its limit.
#[inline]
pub(super) fn occupancy_pressure(context: &PickContext<'_>, node: usize, factor: f64) -> f64 {
    // Under one request's worth of load there is no queue to avoid, so keys stay put.
    let limit = |mean: f64| (mean * factor * context.weight(node)).max(1.0);
    let (state, mean) = (&context.member(node).node, context.gauges().mean_occupancy.get());
    let ratio = state.latency_ratio.get();
    // A count at one instant is noisy, and every false alarm costs a cache miss.
    let by_count = |limit: f64| {
        let expected = limit + state.waiting.get();
        ratio * context.load(node) / (expected + CHANCE * expected.sqrt())
    };
    let mut in_flight = by_count(limit(mean));
    if in_flight > 1.0 {
        // A batch, or misses that wait for the origin, raise every node's count at once.
        in_flight = by_count(limit(mean.max(context.mean_load())));
    }
    in_flight.max(ratio * state.occupancy.get() / limit(mean))
}
