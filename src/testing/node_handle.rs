//! The handle that controls one node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fmt, io};

use tokio::sync::mpsc;

use super::node::Node;
use super::shared::{Server, Shared};
use super::{Counts, Fault, server};

/// A handle to one node of a [`TestCluster`](super::TestCluster). Clones control the same node.
#[derive(Clone)]
pub struct TestNode {
    pub(super) cluster: Arc<Shared>,
    pub(super) node: Arc<Node>,
}

impl TestNode {
    /// The node's position in the cluster, from 0.
    pub fn index(&self) -> usize {
        self.node.index
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.node.reservation.address
    }

    /// Its URL, as `scheme://ip:port`.
    pub fn url(&self) -> String {
        format!("{}://{}", self.cluster.protocol.scheme(), self.address())
    }

    /// The name of its datacenter.
    pub fn datacenter(&self) -> &str {
        &self.node.datacenter
    }

    /// The name of its rack.
    pub fn rack(&self) -> &str {
        &self.node.rack
    }

    /// What it has seen since the last reset.
    pub fn counts(&self) -> Counts {
        *self.node.counts.lock()
    }

    /// Sets its counts to zero, but for the open connections.
    pub fn reset_counts(&self) {
        self.node.counts.lock().reset();
    }

    /// Makes it misbehave, in place of any earlier fault. The fault outlasts a restart.
    pub fn set_fault(&self, fault: Fault) {
        self.node.fault.send_replace(Some(fault));
    }

    /// Ends its fault. Requests that it was holding go on.
    pub fn clear_fault(&self) {
        self.node.fault.send_replace(None);
    }

    /// Takes it out of `/localnodes`. It goes on serving, and keeps its data.
    pub fn unlist(&self) {
        self.node.listed.store(false, Ordering::Relaxed);
    }

    /// Puts it back in `/localnodes`.
    pub fn relist(&self) {
        self.node.listed.store(true, Ordering::Relaxed);
    }

    /// Makes its `/localnodes` list the nodes with these indices, whatever the others list. A real
    /// node that is cut off from its peers lists only itself.
    pub fn set_view(&self, nodes: impl IntoIterator<Item = usize>) {
        *self.node.view.lock() = Some(nodes.into_iter().collect());
    }

    /// Makes it list the same nodes as the others again.
    pub fn clear_view(&self) {
        *self.node.view.lock() = None;
    }

    /// Crashes it. On return its connections are cut, the requests that it held are lost, and its
    /// address refuses connections. It stays listed, and the address stays reserved.
    pub async fn kill(&self) {
        let _lifecycle = self.node.lifecycle.lock().await;
        self.node.stop().await;
    }

    /// Starts it again at the same address, after killing it if it was running.
    ///
    /// # Errors
    ///
    /// If the cluster has been dropped, or the address cannot be bound.
    pub async fn restart(&self) -> io::Result<()> {
        let _lifecycle = self.node.lifecycle.lock().await;
        self.node.stop().await;
        self.listen()
    }

    /// Closes the connections that have no request in progress, and returns when they are closed.
    pub async fn close_idle_connections(&self) {
        let (receipt, mut all_returned) = mpsc::channel(1);
        // Sending fails if there is no connection to close.
        drop(self.node.close_idle.send(receipt));
        all_returned.recv().await;
    }

    pub(super) fn listen(&self) -> io::Result<()> {
        // `running` is set before `dropped` is read. A cluster that is being dropped does the
        // reverse, so either this call sees the drop, or the drop stops the node.
        self.node.running.send_replace(true);
        if self.cluster.dropped.load(Ordering::SeqCst) {
            return Err(io::Error::other("the node's test cluster has been dropped"));
        }
        server::start(Server { cluster: self.cluster.clone(), node: self.node.clone() })
    }
}

impl fmt::Debug for TestNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestNode")
            .field("index", &self.index())
            .field("address", &self.address())
            .field("fault", &*self.node.fault.borrow())
            .field("counts", &self.counts())
            .finish_non_exhaustive()
    }
}
