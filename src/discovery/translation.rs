//! Address translation, for nodes behind NAT.

use std::sync::Arc;

use crate::endpoint::Endpoint;

type Translate = dyn Fn(&Endpoint) -> Option<Endpoint> + Send + Sync;

/// Maps the addresses that discovery lists to those that this client can reach.
#[derive(Clone, Default)]
pub(crate) struct Translation(pub(crate) Option<Arc<Translate>>);

impl Translation {
    /// Whether the user gives an address for `listed`.
    pub(crate) fn covers(&self, listed: &Endpoint) -> bool {
        self.0.as_ref().is_some_and(|translate| translate(listed).is_some())
    }

    pub(crate) fn apply(&self, listed: Endpoint) -> Endpoint {
        match self.0.as_ref().and_then(|translate| translate(&listed)) {
            Some(reachable) => listed.reached_at(&reachable),
            None => listed,
        }
    }
}
