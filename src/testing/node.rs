//! One node's state, and the tasks that run on it.

use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::{broadcast, mpsc, watch};

use super::address::Reservation;
use super::store::random_uuid;
use super::{Counts, Fault};

/// A connection that is told to close holds this until it has closed. The caller waits for the
/// last one to be dropped.
pub(super) type Receipt = mpsc::Sender<()>;

pub(super) struct Node {
    pub index: usize,
    pub datacenter: String,
    pub rack: String,
    pub host_id: String,
    pub reservation: Reservation,
    pub listed: AtomicBool,
    /// The indices of the nodes that it lists, if it does not share the common view.
    pub view: Mutex<Option<Vec<usize>>>,
    pub counts: Mutex<Counts>,
    pub fault: watch::Sender<Option<Fault>>,
    /// Each of the node's tasks holds a receiver, so none is left once this channel closes.
    pub running: watch::Sender<bool>,
    pub close_idle: broadcast::Sender<Receipt>,
    /// Keeps a restart from overtaking a kill.
    pub lifecycle: tokio::sync::Mutex<()>,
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
            view: Mutex::default(),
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

    pub async fn stop(&self) {
        self.running.send_replace(false);
        self.running.closed().await;
    }
}
