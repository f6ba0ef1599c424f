//! One value for each node, such as its pool, which survives refreshes of the node list.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::endpoint::Endpoint;

/// Sorted by the hash of the node's id, which comes first.
type Rows<T> = Vec<(u64, Endpoint, Arc<T>)>;

pub(super) struct NodeTable<T>(ArcSwap<Rows<T>>);

impl<T> NodeTable<T> {
    pub(super) fn new() -> Self {
        Self(ArcSwap::default())
    }

    /// Keeps the values of `nodes`, and closes the others. Only one caller at a time may do this.
    pub(super) fn set_nodes<'a>(
        &self,
        nodes: impl IntoIterator<Item = &'a Endpoint>,
        create: impl Fn(&Endpoint) -> Arc<T>,
        close: impl Fn(&T),
    ) {
        let old = self.0.load_full();
        let value = |node| find(&old, node).cloned().unwrap_or_else(|| create(node));
        let mut rows: Rows<T> =
            nodes.into_iter().map(|node| (node.id_hash(), node.clone(), value(node))).collect();
        rows.sort_by_key(|(hash, ..)| *hash);
        old.iter().filter(|(_, node, _)| find(&rows, node).is_none()).for_each(|it| close(&it.2));
        self.0.store(Arc::new(rows));
    }

    /// `None` if the node is not listed.
    #[inline]
    pub(super) fn with<R>(&self, node: &Endpoint, visit: impl FnOnce(&Arc<T>) -> R) -> Option<R> {
        find(&self.0.load(), node).map(visit)
    }

    pub(super) fn for_each(&self, visit: impl Fn(&T)) {
        self.0.load().iter().for_each(|(.., value)| visit(value));
    }
}

#[inline]
fn find<'t, T>(rows: &'t Rows<T>, node: &Endpoint) -> Option<&'t Arc<T>> {
    let first = rows.partition_point(|(hash, ..)| *hash < node.id_hash());
    let mut same_hash = rows[first..].iter().take_while(|(hash, ..)| *hash == node.id_hash());
    same_hash.find(|(_, other, _)| other == node || other.is_same_node(node)).map(|(.., it)| it)
}
