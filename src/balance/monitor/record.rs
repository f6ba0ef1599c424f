//! What the monitor keeps for each member.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::baseline::{Baseline, Peer};
use super::health::Health;
use super::metrics::NodeMetrics;
use super::state::{NodeState, Symptom};
use super::window::Window;
use crate::balance::clock::{Nanos, SECOND};
use crate::balance::member::Member;
use crate::balance::node::{Node, UNSETTLED};
use crate::endpoint::Rank;

/// All that the monitor knows of one member.
pub(super) struct Record {
    pub(super) member: Member,
    pub(super) metrics: NodeMetrics,
    pub(super) health: Health,
    pub(super) window: Window,
    /// When the node first served, while it fades in.
    pub(super) fading_since: Option<Nanos>,
    /// Healthy and in scope: one of the nodes that take ordinary traffic.
    pub(super) in_rotation: bool,
}

impl Record {
    pub(super) fn node(&self) -> &Arc<Node> {
        &self.member.node
    }

    /// In scope, and healthy or on trial: somewhere for a hung node's requests to go.
    pub(super) fn can_take_over(&self) -> bool {
        self.member.rank.tier != Rank::OUT_OF_SCOPE
            && !matches!(self.health.state(), NodeState::Ejected(_))
    }

    /// A node that is out for another reason is not examined for a hang, so silence is enough.
    pub(super) fn aborts_requests(&self, baseline: &Baseline) -> bool {
        let patience = match self.health.state() {
            NodeState::Ejected(Symptom::Hung) => 0,
            NodeState::Ejected(Symptom::Unreachable) => baseline.patience(),
            NodeState::Ejected(_) => baseline.patience().max(SECOND),
            _ => return false,
        };
        self.node().in_flight() > 0 && self.metrics.silence >= patience
    }

    pub(super) fn as_peer(&self) -> Peer<'_> {
        Peer {
            metrics: &self.metrics,
            state: self.health.state(),
            in_scope: self.member.rank.tier != Rank::OUT_OF_SCOPE,
            in_rotation: self.in_rotation,
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        self.node().settled_at.load(Relaxed) != UNSETTLED
    }
}

pub(super) fn in_rotation(records: &[Record]) -> impl Iterator<Item = &Record> + Clone {
    records.iter().filter(|record| record.in_rotation)
}
