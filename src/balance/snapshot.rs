//! The members and their picker, published together.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::context::{PickContext, PickRequest, Requirement};
use super::gauges::Gauges;
use super::lease::Lease;
use super::member::Member;
use super::strategy::Picker;
use crate::endpoint::Endpoint;

/// A node is crowded at this multiple of its fair load.
const CROWDED: f64 = 1.25;

pub(super) struct Snapshot {
    pub(super) endpoints: Arc<[Endpoint]>,
    pub(super) members: Box<[Member]>,
    pub(super) picker: Box<dyn Picker>,
    /// The last tier in the chain of scopes that has a node.
    pub(super) widest_tier: u8,
    pub(super) fades_in: bool,
}

impl Snapshot {
    #[inline]
    pub(super) fn pick(&self, gauges: &Gauges, request: &PickRequest<'_>) -> Option<Lease> {
        let (node, hops) = self.choose(gauges, request)?;
        let mut lease = Lease::new(&self.members.get(node)?.node, request);
        if hops > 0 {
            lease.hops = hops;
            gauges.hops.add(hops.into());
        }
        Some(lease)
    }

    /// A node, and how many were passed over for being too busy.
    #[inline]
    pub(super) fn choose(
        &self,
        gauges: &Gauges,
        request: &PickRequest<'_>,
    ) -> Option<(usize, u32)> {
        if self.members.is_empty() {
            return None;
        }
        let mut context = PickContext::new(&self.members, gauges, request, self.fades_in);
        let node = (self.pick_preferred(request, &mut context))
            .or_else(|| self.pick_trial(request, gauges))
            .or_else(|| self.leave_failing_tier(request, gauges))
            .or_else(|| self.pick_steered(&mut context))
            .or_else(|| self.pick_fallback(&mut context, request))?;
        Some((node, context.hops))
    }

    pub(super) fn is_owner_crowded(&self, gauges: &Gauges, request: &PickRequest<'_>) -> bool {
        let mut context = PickContext::new(&self.members, gauges, request, self.fades_in);
        // Any other picker is steered to an idler node, and might lose a turn by being asked.
        let is_on_ring = request.key.is_some() && gauges.is_keyed.load(Relaxed);
        let owner = (self.pick_preferred(request, &mut context))
            .or_else(|| is_on_ring.then(|| self.ask_picker(&mut context, false))?);
        owner.is_some_and(|node| context.load_per_weight(node) > CROWDED * context.mean_load())
    }

    #[inline]
    fn pick_preferred(
        &self,
        request: &PickRequest<'_>,
        context: &mut PickContext<'_>,
    ) -> Option<usize> {
        request.preference?.choose(&self.endpoints, context)
    }

    /// While a wider tier serves, a read is given to any trial in a narrower one. As one node among
    /// many, that would wait long for its turn, and keep all traffic in the fallback meanwhile.
    #[inline]
    fn pick_trial(&self, request: &PickRequest<'_>, gauges: &Gauges) -> Option<usize> {
        let trial_tier = gauges.trial_tier.load(Relaxed);
        if trial_tier >= self.current_tier(gauges) || request.is_write {
            return None;
        }
        let mut context = PickContext::new(&self.members, gauges, request, false);
        context.relax(Requirement::Healthy, trial_tier);
        self.ask_picker(&mut context, false)
    }

    /// Steers a share of requests away from a slow node by asking the picker again. Under overload
    /// it does so for any node with more than the mean load. A picker that goes by the key gives
    /// the same answer each time, so keys stay with their owners.
    #[inline]
    fn pick_steered(&self, context: &mut PickContext<'_>) -> Option<usize> {
        let first = self.ask_picker(context, context.gauges().capacity.get() > 0.0)?;
        let is_above_mean = context.gauges().is_overloaded()
            && context.load_per_weight(first) > context.mean_load();
        if !is_above_mean && !context.is_diverted_from(first) {
            return Some(first);
        }
        context.hops = 0;
        let second = self.ask_picker(context, true)?;
        let keeps_first =
            is_above_mean && context.load_per_weight(first) <= context.load_per_weight(second);
        Some(if keeps_first { first } else { second })
    }

    /// Takes a retry to a wider tier if every node that is left in this one has just failed. A tier
    /// is ejected only after many requests, and retries within it would use up their budget by then.
    #[inline]
    fn leave_failing_tier(&self, request: &PickRequest<'_>, gauges: &Gauges) -> Option<usize> {
        if request.tried.is_empty() || self.widest_tier == 0 {
            return None;
        }
        let mut context = PickContext::new(&self.members, gauges, request, false);
        let mut tiers = self.tiers_from_current(gauges);
        context.relax(Requirement::Succeeding, tiers.next()?);
        if context.first_eligible_from(0).is_some() {
            return None;
        }
        tiers.find_map(|tier| {
            context.relax(Requirement::Succeeding, tier);
            self.ask_picker(&mut context, false)
        })
    }

    /// The widest tier that ordinary traffic uses now.
    #[inline]
    pub(super) fn current_tier(&self, gauges: &Gauges) -> u8 {
        gauges.tier.load(Relaxed).min(self.widest_tier)
    }

    fn tiers_from_current(&self, gauges: &Gauges) -> RangeInclusive<u8> {
        self.current_tier(gauges)..=self.widest_tier
    }

    /// A picker may ignore eligibility, or lose a race with the monitor, so its choice is checked.
    #[inline]
    fn ask_picker(&self, context: &mut PickContext<'_>, expect_a_node: bool) -> Option<usize> {
        // With no eligible node, a ring would walk over all of its points to find that out.
        if !expect_a_node {
            context.first_eligible_from(0)?;
        }
        let node = self.picker.pick(context)?;
        context.end_walk();
        if context.is_eligible(node) {
            return Some(node);
        }
        context.any_eligible()
    }

    #[cold]
    fn pick_fallback(
        &self,
        context: &mut PickContext<'_>,
        request: &PickRequest<'_>,
    ) -> Option<usize> {
        let healthy =
            self.tiers_from_current(context.gauges()).map(|tier| (Requirement::Healthy, tier));
        // A node that failed this request once is a better bet than a hung one.
        let last_resorts = match request {
            PickRequest { healthy_only: true, .. } => &[][..],
            PickRequest { tried: [_, ..], .. } => &[Requirement::NotHung],
            _ => &[Requirement::NotHung, Requirement::Listed],
        };
        healthy
            .chain(last_resorts.iter().map(|&requirement| (requirement, self.widest_tier)))
            .find_map(|(requirement, tier)| {
                context.relax(requirement, tier);
                self.ask_picker(context, false)
            })
    }
}
