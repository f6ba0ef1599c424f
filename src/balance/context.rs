//! What a picker may know: the key, which nodes are eligible, their load, and randomness.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::clock::Nanos;
use super::gauges::Gauges;
use super::latency::Class;
use super::member::Member;
use super::node::{Gate, Node, UNSETTLED};
use crate::endpoint::Endpoint;
use crate::environment::mix;

/// Random draws before a search for an eligible node turns into a scan.
pub(super) const DRAWS: usize = 32;

/// What one request asks of a pick.
#[derive(Clone, Copy, Default)]
pub(crate) struct PickRequest<'a> {
    pub(crate) key: Option<u64>,
    /// Nodes that have failed this request.
    pub(crate) tried: &'a [Endpoint],
    /// Writes make poor trials, since a failed one may not be sent again.
    pub(crate) is_write: bool,
    pub(crate) class: Class,
    /// Whether the holder calls `Lease::mark_late` itself. Otherwise the monitor times the lease.
    pub(crate) is_supervised: bool,
    /// The request has somewhere better to go than an unhealthy node.
    pub(crate) healthy_only: bool,
    pub(crate) preference: Option<&'a dyn Preference>,
}

impl PickRequest<'_> {
    /// Whether `node` is healthy, or takes this request as a trial.
    #[inline]
    pub(crate) fn may_go_to(&self, node: &Node) -> bool {
        match node.gate() {
            Gate::Open => true,
            // A request that has failed once already is not risked on a trial.
            Gate::OneRead | Gate::OneRequest if !self.tried.is_empty() => false,
            Gate::OneRead => !self.is_write,
            Gate::OneRequest => true,
            Gate::Closed | Gate::Hung => false,
        }
    }
}

/// A request's own choice of node, which comes before the picker's.
pub(crate) trait Preference: Sync {
    /// An index into `nodes`, which are the nodes of `context`. The choice need not be eligible.
    /// `None` leaves it to the picker.
    fn choose(&self, nodes: &Arc<[Endpoint]>, context: &mut PickContext<'_>) -> Option<usize>;
}

/// Prefers this node for as long as it is healthy.
impl Preference for Endpoint {
    fn choose(&self, nodes: &Arc<[Endpoint]>, context: &mut PickContext<'_>) -> Option<usize> {
        self.position_in(nodes).filter(|&node| context.is_usable(node))
    }
}

/// How much a pick insists on. It settles for less when no node meets a requirement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Requirement {
    /// Healthy, and chosen by zone preference and fade-in.
    Preferred,
    /// Takes the place of `Preferred` in panic mode.
    NotDrained,
    Healthy,
    /// Healthy, and has not just failed a request. Only a retry asks for this.
    Succeeding,
    NotHung,
    Listed,
}

/// Everything a [`Picker`](crate::Picker) may know about one pick.
///
/// Nodes are indices into the list that the picker was built from; an index out of range is
/// ineligible and unloaded. To test a picker, use a [`Sandbox`](crate::Sandbox).
pub struct PickContext<'a> {
    members: &'a [Member],
    gauges: &'a Gauges,
    request: &'a PickRequest<'a>,
    requirement: Requirement,
    tier: u8,
    local_only: bool,
    /// Set with fade-in: a newcomer takes the request once its share exceeds this.
    fade_draw: Option<f64>,
    /// Set once the key's owner is passed over: fade-in is then judged as it stood at this time.
    as_of: Option<Nanos>,
    pub(super) hops: u32,
}

impl<'a> PickContext<'a> {
    #[inline]
    pub(super) fn new(
        members: &'a [Member],
        gauges: &'a Gauges,
        request: &'a PickRequest<'a>,
        fading: bool,
    ) -> Self {
        let local_share = gauges.local_share.get();
        let mut context = Self {
            members,
            gauges,
            request,
            requirement: if gauges.is_panic.load(Relaxed) && !request.healthy_only {
                Requirement::NotDrained
            } else {
                Requirement::Preferred
            },
            tier: gauges.tier.load(Relaxed),
            local_only: false,
            fade_draw: None,
            as_of: None,
            hops: 0,
        };
        if fading || local_share > 0.0 {
            // Drawn from the key, so that a key moves once as a share grows.
            let draws = request.key.map_or_else(|| context.random(), mix);
            context.local_only = fraction(draws >> 32) < local_share;
            context.fade_draw = fading.then(|| fraction(draws));
        }
        context
    }

    /// The xxHash64 of the request's key, if it has one.
    #[inline]
    pub fn key_hash(&self) -> Option<u64> {
        self.request.key
    }

    /// How many nodes there are, eligible or not.
    #[inline]
    pub fn node_count(&self) -> usize {
        self.members.len()
    }

    /// Whether `node` may take this request. This covers health, scope, zone, fade-in, and
    /// whether the request has failed there already.
    #[inline]
    pub fn is_eligible(&self, node: usize) -> bool {
        let Some(member) = self.members.get(node) else {
            return false;
        };
        let admitted = match self.requirement {
            Requirement::Preferred => {
                self.is_in_area(member) && self.is_healthy(member) && self.is_warm_enough(member)
            }
            Requirement::NotDrained => !member.node.fails_checks.load(Relaxed),
            Requirement::Healthy => self.is_healthy(member),
            Requirement::Succeeding => self.is_healthy(member) && !member.node.has_just_failed(),
            Requirement::NotHung => member.node.gate() != Gate::Hung,
            Requirement::Listed => true,
        };
        admitted && member.rank.tier <= self.tier && !self.was_tried(member)
    }

    /// This client's requests in flight on `node`. A node that has been failing is charged
    /// extra, so that quick failures do not look like spare capacity.
    #[inline]
    pub fn load(&self, node: usize) -> f64 {
        let Some(member) = self.members.get(node) else { return 0.0 };
        f64::from(member.node.in_flight()) + member.node.penalty.get()
    }

    /// The mean of requests in flight, over the nodes in rotation. If weights differ, it is the
    /// fair load of a node whose weight is the mean.
    pub fn mean_load(&self) -> f64 {
        self.gauges.recent_in_flight() / self.capacity()
    }

    /// 64 random bits.
    #[inline]
    pub fn random(&mut self) -> u64 {
        self.gauges.random.bits()
    }

    /// A random node, eligible or not.
    #[inline]
    pub fn random_node(&mut self) -> usize {
        ((u128::from(self.random()) * self.node_count() as u128) >> 64) as usize
    }

    /// The next value of a counter that starts at random and survives membership changes.
    /// From about 25,000 requests a second, each thread takes up to 64 values in a row.
    #[inline]
    pub fn next_turn(&mut self) -> u64 {
        // Local picks have a counter of their own. With a shared one, the next pick over all
        // zones would always start just after a local node.
        self.gauges.next_turn(self.local_only)
    }

    /// Whether no working node is left to choose. Load and speed then mislead, since the idlest and
    /// quickest node may be the one that refuses everything.
    #[inline]
    pub(super) fn lacks_working_node(&self) -> bool {
        use Requirement::{Listed, NotDrained, NotHung};
        matches!(self.requirement, NotDrained | NotHung | Listed)
    }

    /// Whether `node` is healthy and has not failed this request, wherever it is.
    pub(crate) fn is_usable(&self, node: usize) -> bool {
        self.members
            .get(node)
            .is_some_and(|member| self.is_healthy(member) && !self.was_tried(member))
    }

    /// Whether the request's key is among the last few that failed on `node`.
    pub(crate) fn has_failed_on_key(&self, node: usize) -> bool {
        self.members
            .get(node)
            .zip(self.request.key)
            .is_some_and(|(member, key)| member.node.failed_on(key))
    }

    /// The place of `node` in the chain of scopes, if ordinary traffic may go there now.
    pub(crate) fn tier_in_scope(&self, node: usize) -> Option<u8> {
        self.members.get(node).map(|member| member.rank.tier).filter(|&tier| tier <= self.tier)
    }

    /// Whether `node` is in the caller's zone.
    pub(crate) fn is_local(&self, node: usize) -> bool {
        self.members.get(node).is_some_and(|member| member.is_local)
    }

    /// The eligible nodes from `start` on, wrapping.
    pub(super) fn eligible_from(&self, start: usize) -> impl Iterator<Item = usize> {
        let start = start.min(self.node_count());
        (start..self.node_count()).chain(0..start).filter(|&node| self.is_eligible(node))
    }

    pub(super) fn first_eligible_from(&self, start: usize) -> Option<usize> {
        self.eligible_from(start).next()
    }

    /// Any eligible node but `except`, with equal chances. `None` if a few draws find none.
    pub(super) fn draw_eligible(&mut self, except: Option<usize>) -> Option<usize> {
        (0..DRAWS).find_map(|_| {
            let node = self.random_node();
            (Some(node) != except && self.is_eligible(node)).then_some(node)
        })
    }

    /// A random eligible node. A scan alone would favour the neighbours of ineligible ones.
    pub(super) fn any_eligible(&mut self) -> Option<usize> {
        self.draw_eligible(None).or_else(|| {
            let start = self.random_node();
            self.first_eligible_from(start)
        })
    }

    /// Draws whether this request is one of those that a slow `node` is spared.
    #[inline]
    pub(super) fn is_diverted_from(&mut self, node: usize) -> bool {
        let share = self.members[node].node.diverted_share.get();
        share > 0.0 && fraction(self.random()) < share
    }

    /// Draws afresh whether newcomers may take the request.
    #[inline]
    pub(super) fn redraw_fade_in(&mut self) {
        if self.fade_draw.is_some() {
            self.fade_draw = Some(fraction(self.random()));
        }
    }

    /// Notes that a ring's walk has gone past `node`. From the key's owner on, a newcomer is
    /// eligible only if it had the key before the owner joined: it must not be warmed with a
    /// key that it will lose, nor give one up early.
    pub(super) fn pass_over(&mut self, node: usize) {
        let member = &self.members[node];
        if self.fade_draw.is_none() || !self.is_in_area(member) {
            return;
        }
        let as_of = self.as_of.unwrap_or(UNSETTLED - 1);
        let was_new = member.node.settled_at.load(Relaxed) > as_of;
        self.as_of = Some(if was_new { as_of.min(member.node.joined_at) } else { as_of });
    }

    /// Makes the key's owner eligible again, since a walk may end up choosing it.
    #[inline]
    pub(super) fn end_walk(&mut self) {
        self.as_of = None;
    }

    pub(super) fn relax(&mut self, requirement: Requirement, tier: u8) {
        (self.requirement, self.tier) = (requirement, tier);
    }

    #[inline]
    pub(super) fn member(&self, node: usize) -> &'a Member {
        &self.members[node]
    }

    #[inline]
    pub(super) fn gauges(&self) -> &'a Gauges {
        self.gauges
    }

    /// What a request of this class usually takes, without its round trip.
    #[inline]
    pub(super) fn usual_service(&self) -> Option<Nanos> {
        self.gauges.expectations.get(self.request.class as usize)?.usual()
    }

    #[inline]
    pub(super) fn capacity(&self) -> f64 {
        self.gauges.capacity.get().max(1.0)
    }

    /// The fair load of `node` as a multiple of the mean.
    #[inline]
    pub(super) fn weight(&self, node: usize) -> f64 {
        self.members[node].fair_load(self.gauges)
    }

    /// What the load of `node` would be if its weight were the mean.
    #[inline]
    pub(super) fn load_per_weight(&self, node: usize) -> f64 {
        self.load(node) / f64::from(self.members[node].weight)
    }

    #[inline]
    fn is_in_area(&self, member: &Member) -> bool {
        member.rank.tier <= self.tier && (member.is_local || !self.local_only)
    }

    #[inline]
    fn is_healthy(&self, member: &Member) -> bool {
        self.request.may_go_to(&member.node)
    }

    #[inline]
    fn is_warm_enough(&self, member: &Member) -> bool {
        match (self.fade_draw, self.as_of) {
            (None, _) => true,
            (Some(draw), Some(time)) => {
                let had_the_key = |&(at, share): &(Nanos, f64)| at == time && draw < share;
                member.node.settled_at.load(Relaxed) <= time
                    || member
                        .node
                        .past_shares
                        .load()
                        .iter()
                        .any(|past| past.iter().any(had_the_key))
            }
            // A trial ignores the share, or a newcomer could never show that it serves.
            (Some(draw), None) => {
                draw < member.node.share.get() || member.node.gate() != Gate::Open
            }
        }
    }

    #[inline]
    fn was_tried(&self, member: &Member) -> bool {
        self.request.tried.iter().any(|tried| tried.id_hash() == member.node.endpoint().id_hash())
    }
}

/// The low half of `bits` as a number from 0 up to 1.
#[inline]
pub(super) fn fraction(bits: u64) -> f64 {
    f64::from(bits as u32) / 2f64.powi(32)
}

impl fmt::Debug for PickContext<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PickContext")
            .field("node_count", &self.node_count())
            .finish_non_exhaustive()
    }
}
