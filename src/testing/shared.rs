//! The state that a cluster's nodes share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::address::Network;
use super::fault::{Hook, SystemTables};
use super::node::Node;
use super::placement::Placement;
use super::server::Protocol;
use super::store::Store;

pub(super) struct Shared {
    pub network: Network,
    pub protocol: Protocol,
    pub placement: Placement,
    pub store: Store,
    pub hook: watch::Sender<Option<Hook>>,
    pub system_tables: Mutex<SystemTables>,
    pub dropped: AtomicBool,
    pub nodes: RwLock<Vec<Arc<Node>>>,
}

impl Shared {
    pub fn new(network: Network, protocol: Protocol, placement: Placement, store: Store) -> Self {
        Self {
            network,
            protocol,
            placement,
            store,
            hook: watch::Sender::new(None),
            system_tables: Mutex::default(),
            dropped: AtomicBool::new(false),
            nodes: RwLock::default(),
        }
    }

    pub fn nodes(&self) -> Vec<Arc<Node>> {
        self.nodes.read().clone()
    }
}

/// All that is needed to answer a request as one node.
#[derive(Clone)]
pub(super) struct Server {
    pub cluster: Arc<Shared>,
    pub node: Arc<Node>,
}
