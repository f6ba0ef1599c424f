//! Watching nodes come and go.

use std::sync::Arc;

use tokio::sync::watch;

use crate::endpoint::Endpoint;

#[derive(Clone, Debug, Default)]
pub(super) struct NodeList {
    /// `None` until the first list is in.
    pub(super) nodes: Option<Arc<[Endpoint]>>,
    pub(super) is_closed: bool,
}

/// A view of the node list. It does not keep the balancer alive.
#[derive(Clone, Debug)]
pub struct Membership(pub(super) watch::Receiver<NodeList>);

impl Membership {
    /// The nodes, healthy or not, sorted by [id](Endpoint::id).
    pub fn nodes(&self) -> Vec<Endpoint> {
        self.0.borrow().nodes.as_deref().unwrap_or_default().to_vec()
    }

    /// Waits for the list to change and returns it, or `None` once the balancer has ended.
    /// Changes that come in quick succession may be seen as one. Safe to cancel.
    pub async fn changed(&mut self) -> Option<Vec<Endpoint>> {
        if !self.0.borrow().is_closed {
            self.0.changed().await.ok()?;
        }
        let is_closed = self.0.borrow().is_closed;
        (!is_closed).then(|| self.nodes())
    }
}
