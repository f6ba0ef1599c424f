//! What happened in a run. Records are compact, and become text only when a check fails.

use alternator_lb::{ErrorKind, NodeState};

use crate::world::Time;

#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    /// In the order of the world's calls.
    pub calls: Vec<CallRecord>,
    pub attempts: Vec<Attempt>,
    pub connections: Vec<Connection>,
    pub probes: Vec<Inquiry>,
    pub polls: Vec<Inquiry>,
    /// Sampled from `stats()`, in order of time.
    pub changes: Vec<Change>,
    /// Each client's `stats().hedges` at the end.
    pub hedges: Vec<u64>,
    /// Whether a node was still at work when the run ended.
    pub has_unfinished_work: bool,
    pub leftovers: Leftovers,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CallRecord {
    pub started: Time,
    pub ended: Time,
    pub outcome: Outcome,
    /// Indexes into [`Trace::attempts`].
    pub attempts: Vec<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Outcome {
    Ok,
    /// A reply with an error status has the kind `Service`.
    Failed {
        kind: ErrorKind,
        may_have_run: bool,
    },
    #[default]
    Cancelled,
}

/// One copy of a call, as seen on the wire.
#[derive(Debug, PartialEq)]
pub struct Attempt {
    pub call: usize,
    pub connection: usize,
    pub node: usize,
    pub sent: Time,
    /// When the node finished running it, which is when a write takes effect.
    pub ran: Option<Time>,
    /// When the reply reached the client's host.
    pub answered: Option<Time>,
    pub fate: Fate,
    /// Whether it reached a node of another cluster.
    pub is_foreign: bool,
}

/// What the node makes of an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Lost,
    Served,
    ServerError,
    Busy,
    Shed,
    Stalled,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Connection {
    pub client: usize,
    pub node: usize,
    pub dialed: Time,
    pub opened: Option<Time>,
    /// When the node or the network ended it.
    pub broke: Option<Time>,
    /// When the client dropped it, or its dial.
    pub closed: Option<Time>,
}

/// A probe, or a request for `/localnodes`.
#[derive(Debug, PartialEq)]
pub struct Inquiry {
    pub client: usize,
    pub node: usize,
    pub sent: Time,
    pub answered: Option<Time>,
}

#[derive(Debug, PartialEq)]
pub struct Change {
    pub at: Time,
    pub client: usize,
    pub node: usize,
    /// `None` once the node is no longer a member.
    pub state: Option<NodeState>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Leftovers {
    /// Attempts in flight by `stats()`, once all calls have ended.
    pub leases: u64,
    /// Connections that have carried a call, and are open long after `idle_timeout`.
    pub idle_connections: usize,
    /// Connections of any kind, once the clients are gone.
    pub connections: usize,
    pub tasks: usize,
}

impl Trace {
    pub fn attempts_of(&self, call: usize) -> impl Iterator<Item = &Attempt> {
        self.calls[call].attempts.iter().map(|&attempt| &self.attempts[attempt])
    }

    /// An answer from another cluster is no success, whatever the caller was told.
    pub fn succeeded(&self, call: usize) -> bool {
        let is_ours = |attempt: &Attempt| !attempt.is_foreign && attempt.answered.is_some();
        self.calls[call].outcome == Outcome::Ok && self.attempts_of(call).any(is_ours)
    }

    pub fn state(&self, client: usize, node: usize, at: Time) -> Option<NodeState> {
        let earlier = &self.changes[..self.changes.partition_point(|change| change.at <= at)];
        earlier.iter().rfind(|change| (change.client, change.node) == (client, node))?.state
    }

    /// The changes that leave a node ejected or on trial.
    pub fn ejections(&self) -> impl Iterator<Item = &Change> {
        self.changes.iter().filter(|change| change.state.and_then(NodeState::symptom).is_some())
    }
}
