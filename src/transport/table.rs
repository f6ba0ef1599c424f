//! One value for each node, such as its pool, which survives refreshes of the node list.

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::endpoint::Endpoint;

/// Sorted by the hash of the node's id, which comes first.
type Rows<V> = Vec<(u64, Endpoint, V)>;

pub(super) struct NodeTable<T> {
    listed: ArcSwap<Rows<Arc<T>>>,
    /// The values that are still in use after their nodes have left. A node that returns gets its
    /// own back, or two pools would each dial it up to their limits.
    left: Mutex<Rows<Weak<T>>>,
}

impl<T> NodeTable<T> {
    pub(super) fn new() -> Self {
        Self { listed: ArcSwap::default(), left: Mutex::default() }
    }

    /// Keeps the values of `nodes`, and closes the others. Only one caller at a time may do this.
    pub(super) fn set_nodes<'a>(
        &self,
        nodes: impl IntoIterator<Item = &'a Endpoint>,
        create: impl Fn(&Endpoint) -> Arc<T>,
        set_closed: impl Fn(&T, bool),
    ) {
        let (old, mut left) = (self.listed.load_full(), self.left.lock());
        let reopen = |node| find(&left, node)?.upgrade().inspect(|it| set_closed(it, false));
        let value = |node| find(&old, node).cloned().or_else(|| reopen(node));
        let row = |node: &'a Endpoint| {
            (node.id_hash(), node.clone(), value(node).unwrap_or_else(|| create(node)))
        };
        let mut rows: Rows<_> = nodes.into_iter().map(row).collect();
        rows.sort_by_key(|(hash, ..)| *hash);
        left.retain(|(_, node, value)| value.strong_count() > 0 && find(&rows, node).is_none());
        for (hash, node, value) in old.iter().filter(|(_, node, _)| find(&rows, node).is_none()) {
            set_closed(value, true);
            left.push((*hash, node.clone(), Arc::downgrade(value)));
        }
        left.sort_by_key(|(hash, ..)| *hash);
        self.listed.store(Arc::new(rows));
    }

    /// `None` if the node is not listed.
    #[inline]
    pub(super) fn with<R>(&self, node: &Endpoint, visit: impl FnOnce(&Arc<T>) -> R) -> Option<R> {
        find(&self.listed.load(), node).map(visit)
    }

    pub(super) fn for_each(&self, visit: impl Fn(&T)) {
        self.listed.load().iter().for_each(|(.., value)| visit(value));
    }
}

#[inline]
fn find<'t, V>(rows: &'t Rows<V>, node: &Endpoint) -> Option<&'t V> {
    let first = rows.partition_point(|(hash, ..)| *hash < node.id_hash());
    let mut same_hash = rows[first..].iter().take_while(|(hash, ..)| *hash == node.id_hash());
    same_hash.find(|(_, other, _)| other == node || other.is_same_node(node)).map(|(.., it)| it)
}
