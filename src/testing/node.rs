//! One node, and the handle that controls it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, watch};

use super::address::Reservation;
use super::cluster::Shared;
use super::store::random_uuid;
use super::{Counts, Fault, server};

/// Held by a connection until it has obeyed an order to close.
pub(super) type Receipt = mpsc::Sender<()>;

pub(super) struct Node {
    pub index: usize,
    pub datacenter: String,
    pub rack: String,
    pub host_id: String,
    pub reservation: Reservation,
    pub listed: AtomicBool,
    pub counts: Mutex<Counts>,
    pub fault: watch::Sender<Option<Fault>>,
    /// Each of the node's tasks holds a receiver, so none is left once this channel closes.
    pub running: watch::Sender<bool>,
    pub close_idle: broadcast::Sender<Receipt>,
    /// Keeps a restart from overtaking a kill.
    lifecycle: tokio::sync::Mutex<()>,
}

impl Node {
    pub fn new(index: usize, datacenter: &str, rack: &str, reservation: Reservation) -> Self {
        Self {
            index,
            datacenter: datacenter.to_owned(),
            rack: rack.to_owned(),
            host_id: random_uuid(),
            reservation,
            listed: AtomicBool::new(true),
            counts: Mutex::default(),
            fault: watch::Sender::new(None),
            running: watch::Sender::new(false),
            close_idle: broadcast::Sender::new(16),
            lifecycle: tokio::sync::Mutex::default(),
        }
    }

    /// Runs a task that dies with the node.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut running = self.running.subscribe();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = running.wait_for(|running| !running) => {}
                () = task => {}
            }
        });
    }

    async fn stop(&self) {
        self.running.send_replace(false);
        self.running.closed().await;
    }
}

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
        // Set before the check, so that a cluster dropped at the same moment has the last word.
        self.node.running.send_replace(true);
        if self.cluster.dropped.load(Ordering::SeqCst) {
            return Err(io::Error::other("the node's test cluster has been dropped"));
        }
        server::start(self.clone())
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
