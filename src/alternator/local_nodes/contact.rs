//! A node that a query may ask, and what it last said.

use tokio::time::Instant;

use super::listing::{Listing, NodeSet};
use crate::endpoint::Endpoint;

pub(super) struct Contact {
    /// The node as a server would list it.
    pub(super) node: Endpoint,
    pub(super) is_seed: bool,
    /// When the query last had it as a member. `None` for a node that is only asked.
    pub(super) listed_at: Option<Instant>,
    /// `None` until its first request has ended.
    pub(super) answer: Option<Result<Listing, String>>,
    /// When it was last asked, or else added.
    pub(super) asked_at: Instant,
    pub(super) was_asked_this_poll: bool,
    pub(super) is_in_flight: bool,
    /// Set while `answer` predates a change that another node has reported.
    pub(super) is_stale: bool,
    /// Set while it is taken for a node of another cluster.
    pub(super) is_foreign: bool,
}

impl Contact {
    pub(super) fn new(node: &Endpoint, is_seed: bool) -> Self {
        Self {
            node: Endpoint::from_parts(node.transport(), node.host(), node.port()),
            is_seed,
            listed_at: None,
            answer: None,
            asked_at: Instant::now(),
            was_asked_this_poll: false,
            is_in_flight: false,
            is_stale: false,
            is_foreign: false,
        }
    }

    /// The nodes that it listed, if its last answer was good.
    pub(super) fn last_view(&self) -> Option<&NodeSet> {
        Some(&self.answer.as_ref()?.as_ref().ok()?.nodes)
    }

    /// The same, unless that answer is stale.
    pub(super) fn view(&self) -> Option<&NodeSet> {
        self.last_view().filter(|_| !self.is_stale)
    }

    /// Its view, unless it is foreign.
    pub(super) fn trusted_view(&self) -> Option<&NodeSet> {
        self.view().filter(|_| !self.is_foreign)
    }

    pub(super) fn problem(&self) -> Option<&str> {
        self.answer.as_ref()?.as_ref().err().map(String::as_str)
    }

    pub(super) fn is_or_was_member(&self) -> bool {
        self.listed_at.is_some()
    }
}
