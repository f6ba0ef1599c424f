//! How much traffic stays in the caller's zone.

use std::collections::HashSet;
use std::time::Duration;

use super::record::{Record, in_rotation};
use crate::balance::clock::{Nanos, SECOND, nanos};
use crate::balance::gauges::Gauges;
use crate::endpoint::Endpoint;
use crate::error::{Error, require, require_period};

const EXPONENT: f64 = 2.5;
/// The share that each side keeps whatever happens, so that both latencies stay known.
const PROBE_SHARE: f64 = 0.01;
/// The most that local nodes are asked to carry, as a multiple of the fleet's mean.
const MAX_BURDEN: f64 = 1.25;
/// How much faster the share can fall than rise. It does so at twice the latency margin.
const RETREAT: f64 = 4.0;
/// Traffic with gaps shorter than this counts as continuous.
const LONGEST_GAP: Nanos = SECOND;
const LATENCY_MEMORY: f64 = 2.0 * SECOND as f64;

/// Prefers nodes in the caller's zone.
///
/// The share of traffic that must stay local ramps from 1% to 99%. It falls back while local
/// nodes are slower than the rest by more than the margin, and stops short where the zone has
/// too few nodes for its callers. The remaining traffic is balanced over all zones.
#[derive(Clone, Debug)]
pub struct Zones {
    local: String,
    ramp: Duration,
    latency_margin: f64,
}

impl Zones {
    /// Prefers the nodes whose [zone](Endpoint::zone) is `local`. For Alternator, name a rack.
    pub fn prefer(local: impl Into<String>) -> Self {
        Self { local: local.into(), ramp: Duration::from_secs(60), latency_margin: 0.35 }
    }

    /// How much time under traffic the ramp takes. The default is a minute.
    #[must_use]
    pub fn ramp(mut self, duration: Duration) -> Self {
        self.ramp = duration;
        self
    }

    /// How much worse local latency may be before traffic leaves the zone. The default is 0.35.
    #[must_use]
    pub fn latency_margin(mut self, margin: f64) -> Self {
        self.latency_margin = margin;
        self
    }

    pub(crate) fn local(&self) -> &str {
        &self.local
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        require(!self.local.is_empty(), "zones", "the local zone's name is empty")?;
        require_period(self.ramp, "zones.ramp")?;
        let margin = self.latency_margin;
        require(
            margin.is_finite() && margin > 0.0,
            "zones.latency_margin",
            "it must be a finite number above 0",
        )
    }
}

/// A mean latency that forgets with time.
#[derive(Default)]
struct Latency {
    sum: f64,
    count: f64,
}

impl Latency {
    fn mean(&self) -> Option<f64> {
        (self.count >= 1.0 && self.sum > 0.0).then(|| self.sum / self.count)
    }
}

pub(super) struct ZoneRamp {
    settings: Zones,
    /// From 0 to 1. Membership changes leave it alone, so a scale-up restarts nothing.
    progress: f64,
    /// The time since the last request began.
    quiet_for: Nanos,
    /// `None` if some nodes have no zone, and the callers' spread cannot be guessed.
    zone_count: Option<usize>,
    local: Latency,
    remote: Latency,
}

impl ZoneRamp {
    pub(super) fn new(settings: Zones) -> Self {
        Self {
            settings,
            progress: 0.0,
            quiet_for: LONGEST_GAP,
            zone_count: None,
            local: Latency::default(),
            remote: Latency::default(),
        }
    }

    pub(super) fn is_local(&self, endpoint: &Endpoint) -> bool {
        endpoint.zone() == Some(self.settings.local())
    }

    pub(super) fn count_zones(&mut self, members: &[Endpoint]) {
        let zones: Option<HashSet<_>> = members.iter().map(Endpoint::zone).collect();
        self.zone_count = zones.map(|zones| zones.len());
        if !members.is_empty() && !members.iter().any(|member| self.is_local(member)) {
            tracing::warn!(zone = self.settings.local(), "no node is in the preferred zone");
        }
    }

    pub(super) fn publish(&mut self, records: &[Record], gauges: &Gauges, elapsed: Nanos) {
        let has_traffic = in_rotation(records).any(|record| record.metrics.activity.started > 0);
        self.quiet_for = if has_traffic { 0 } else { self.quiet_for.saturating_add(elapsed) };
        if elapsed > 0 && self.quiet_for < LONGEST_GAP {
            self.measure(records, elapsed);
            self.advance(elapsed);
        }
        let local = in_rotation(records).filter(|record| record.member.is_local);
        let local_fraction = local.map(Record::capacity).sum::<f64>() / gauges.capacity.get();
        let (share, weight) = if local_fraction > 0.0 {
            let share = self.progress.powf(EXPONENT).min(self.ceiling(local_fraction));
            let share = share.clamp(PROBE_SHARE, 1.0 - PROBE_SHARE);
            (share, share / local_fraction + (1.0 - share))
        } else {
            (0.0, 1.0)
        };
        gauges.local_share.set(share);
        gauges.local_weight.set(weight);
    }

    fn measure(&mut self, records: &[Record], elapsed: Nanos) {
        let kept = (-(elapsed as f64) / LATENCY_MEMORY).exp();
        for side in [&mut self.local, &mut self.remote] {
            (side.sum, side.count) = (side.sum * kept, side.count * kept);
        }
        // A node that fades in is slow for its cold cache, not for its zone.
        for record in in_rotation(records).filter(|record| record.is_settled()) {
            let side = if record.member.is_local { &mut self.local } else { &mut self.remote };
            // The ramp itself causes misses in the zone, so those are left out.
            let activity = record.metrics.activity;
            side.sum += (activity.latency_sum - activity.miss_latency_sum) as f64;
            side.count += f64::from(activity.timed - activity.misses);
        }
    }

    fn advance(&mut self, elapsed: Nanos) {
        let worse_by = self
            .local
            .mean()
            .zip(self.remote.mean())
            .map_or(0.0, |(local, remote)| local / remote - 1.0);
        // The share slows as latency nears the margin, so it comes to rest instead of oscillating.
        let room = 1.0 - worse_by / self.settings.latency_margin;
        let direction = (RETREAT * room).clamp(-RETREAT, 1.0);
        let step = elapsed as f64 / nanos(self.settings.ramp) as f64;
        self.progress = (self.progress + direction * step).clamp(0.0, 1.0);
    }

    /// The share at which local nodes reach their burden, if callers are spread evenly over zones.
    fn ceiling(&self, local_fraction: f64) -> f64 {
        let crowding = self.zone_count.map_or(1.0, |zones| 1.0 / (zones as f64 * local_fraction));
        if crowding > MAX_BURDEN { (MAX_BURDEN - 1.0) / (crowding - 1.0) } else { 1.0 }
    }
}
