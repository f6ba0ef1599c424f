//! When a node is probed, and what that shows.

use crate::balance::clock::{MILLISECOND, Nanos, SECOND};
use crate::balance::node::{Node, ProbeResult};

const SHORTEST_GAP: Nanos = 50 * MILLISECOND;
const LONGEST_GAP: Nanos = SECOND;
/// A probe asks for no work, so a node that is there answers within this and four round trips.
const PATIENCE: Nanos = 250 * MILLISECOND;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Finding {
    /// Nobody carries out probes.
    Unavailable,
    Nothing,
    Passed,
    Refused,
    Unanswered,
}

/// A node has at most one probe under way.
#[derive(Default)]
pub(super) struct Probing {
    /// Counted in ticks, so that a pause of this process does not count.
    running_for: Option<Nanos>,
    started_at: Nanos,
    /// Whether every probe has passed in time, since one last did while the node was healthy.
    pub(super) is_prompt: bool,
}

impl Probing {
    pub(super) fn finding(&mut self, node: &Node, is_healthy: bool, elapsed: Nanos) -> Finding {
        let Some(running_for) = &mut self.running_for else { return Finding::Nothing };
        *running_for += elapsed;
        let is_overdue = *running_for >= PATIENCE + 4 * node.round_trip().unwrap_or(0);
        let result = node.probe_result.lock().take();
        self.running_for.take_if(|_| result.is_some());
        if result.is_some() || is_overdue {
            let is_prompt = result == Some(ProbeResult::Passed) && !is_overdue;
            self.is_prompt = is_prompt && (self.is_prompt || is_healthy);
        }
        match result {
            Some(ProbeResult::Passed) => Finding::Passed,
            Some(ProbeResult::Refused) => Finding::Refused,
            None if is_overdue => Finding::Unanswered,
            Some(ProbeResult::Failed) | None => Finding::Nothing,
        }
    }

    /// Says whether to probe now. The longer a node has been in doubt, the less often it is asked.
    pub(super) fn start(&mut self, in_doubt_for: Nanos, now: Nanos) -> bool {
        let gap = (in_doubt_for / 2).clamp(SHORTEST_GAP, LONGEST_GAP);
        let is_due = self.running_for.is_none() && now - self.started_at >= gap;
        if is_due {
            (self.running_for, self.started_at) = (Some(0), now);
        }
        is_due
    }
}
