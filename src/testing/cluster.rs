//! The handle that controls a whole cluster.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fmt, io};

use serde_json::Value;

use super::address::Reservation;
use super::node::Node;
use super::shared::Shared;
use super::{Counts, DataRequest, Fault, SystemTables, TestNode};

/// An Alternator cluster in this process. Dropping it stops every node.
///
/// Needs the feature `testing`.
pub struct TestCluster {
    shared: Arc<Shared>,
}

impl TestCluster {
    pub(super) fn new(shared: Shared) -> Self {
        Self { shared: Arc::new(shared) }
    }

    /// The URL of node 0.
    pub fn seed(&self) -> String {
        self.node(0).url()
    }

    /// The node with this index. Indices never change.
    ///
    /// # Panics
    ///
    /// If there is no such node.
    #[track_caller]
    pub fn node(&self, index: usize) -> TestNode {
        self.handle(self.shared.nodes.read()[index].clone())
    }

    /// Every node, by index, the killed and unlisted included.
    pub fn nodes(&self) -> Vec<TestNode> {
        self.shared.nodes().into_iter().map(|node| self.handle(node)).collect()
    }

    /// Adds a node to the rack of node 0. It is listed, and takes over its share of the data.
    ///
    /// # Errors
    ///
    /// If its address cannot be bound.
    pub async fn add_node(&self) -> io::Result<TestNode> {
        let first = self.node(0);
        self.join(first.datacenter(), first.rack(), None, true)
    }

    /// Like [`add_node`](Self::add_node), errors included, in any datacenter and rack.
    pub async fn add_node_in(&self, datacenter: &str, rack: &str) -> io::Result<TestNode> {
        self.join(datacenter, rack, None, true)
    }

    /// Like [`add_node`](Self::add_node), errors included, but the node refuses connections until
    /// [`TestNode::restart`] although it is listed.
    pub async fn add_stopped_node(&self) -> io::Result<TestNode> {
        let first = self.node(0);
        self.join(first.datacenter(), first.rack(), None, false)
    }

    /// Shows every data request to `hook` on arrival, in place of any earlier hook.
    ///
    /// A fault that it returns applies to that request alone, after the node's own fault. A request
    /// that it hangs or stalls is held until the hook is replaced or cleared.
    pub fn on_request(&self, hook: impl Fn(&DataRequest) -> Option<Fault> + Send + Sync + 'static) {
        self.shared.hook.send_replace(Some(Arc::new(hook)));
    }

    /// Removes the hook.
    pub fn clear_hook(&self) {
        self.shared.hook.send_replace(None);
    }

    /// The sum of all nodes' counts.
    pub fn counts(&self) -> Counts {
        self.nodes().iter().map(TestNode::counts).sum()
    }

    /// Each node's [data requests](Counts::requests), by index.
    pub fn requests(&self) -> Vec<u64> {
        self.nodes().iter().map(|node| node.counts().requests()).collect()
    }

    /// Resets every node's counts.
    pub fn reset_counts(&self) {
        self.nodes().iter().for_each(TestNode::reset_counts);
    }

    /// Reads an item straight from the store, by a key such as `json!({"id": {"S": "a"}})`. Returns
    /// `None` if the table or the item does not exist, or the key does not fit the table.
    pub fn item(&self, table: &str, key: &Value) -> Option<Value> {
        self.shared.store.item(table, key)
    }

    /// The indices of the nodes that hold `token` of a table, or of the global index `table:index`.
    pub fn replicas(&self, table: &str, token: i64) -> Vec<usize> {
        self.shared.placement.replicas(&self.shared.nodes(), table, token)
    }

    /// Draws new replicas for every tablet. Vnodes stay where they are.
    pub fn move_tablets(&self) {
        self.shared.placement.moves.fetch_add(1, Ordering::Relaxed);
    }

    /// Sets how the nodes answer reads of the system tables.
    pub fn set_system_tables(&self, state: SystemTables) {
        *self.shared.system_tables.lock() = state;
    }

    pub(super) fn join(
        &self,
        datacenter: &str,
        rack: &str,
        reservation: Option<Reservation>,
        running: bool,
    ) -> io::Result<TestNode> {
        let mut nodes = self.shared.nodes.write();
        let index = nodes.len();
        let reservation = reservation.map_or_else(|| self.shared.network.reserve(index), Ok)?;
        let node = Arc::new(Node::new(index, datacenter, rack, reservation));
        let handle = self.handle(node.clone());
        if running {
            handle.listen()?;
        }
        nodes.push(node);
        Ok(handle)
    }

    fn handle(&self, node: Arc<Node>) -> TestNode {
        TestNode { cluster: self.shared.clone(), node }
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        self.shared.dropped.store(true, Ordering::SeqCst);
        for node in self.shared.nodes() {
            node.running.send_replace(false);
        }
        // A hook that holds a node's handle would keep the cluster's memory and addresses.
        self.clear_hook();
    }
}

impl fmt::Debug for TestCluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestCluster").field("nodes", &self.nodes()).finish_non_exhaustive()
    }
}
