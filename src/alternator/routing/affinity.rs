//! The settings of key affinity.

use crate::alternator::wire::{Operation, is_read_modify_write};

/// Which writes go to their partition's own coordinator.
///
/// Alternator runs a write that reads first, and under `always_use_lwt` every write, as a
/// lightweight transaction. One coordinator queues a partition's transactions; several compete,
/// back off and time out. Reads never qualify.
///
/// The coordinator is chosen from the whole of the scope's datacenter, whatever its load, so that
/// clients in different racks agree. While it is unhealthy, they agree on the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Affinity {
    /// No write. This is the default.
    #[default]
    None,
    /// Writes with a condition or an update expression, and those that return stored values or
    /// use the legacy `ADD`. For tables with `only_rmw_uses_lwt`.
    ReadModifyWrite,
    /// Every PutItem, UpdateItem and DeleteItem, and a BatchWriteItem by its items' vote. For
    /// tables with `always_use_lwt`.
    AnyWrite,
}

/// How [`Affinity`] maps a partition key to its coordinator. Each mapping is permanent.
///
/// All hash one byte for the key's type, followed by its value. The table's name plays no part.
///
/// | Type | Byte | Value |
/// |---|---|---|
/// | `S` | 1 | The string's UTF-8 |
/// | `N` | 2 | The number's text as sent, so `100` and `1e2` differ, as they do in Alternator |
/// | `B` | 3 | The bytes, decoded from Base64 |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// The xxHash64 of those bytes on a [`HashRing`](crate::HashRing) with 100 points for each
    /// node. A new node takes only its own share of the keys. This is the default.
    #[default]
    Ring,
    /// The node that ScyllaDB's Go and Java clients choose, for fleets that mix them with this
    /// one. Most keys move when the number of nodes changes.
    Official,
    /// The node that ScyllaDB's Python client chooses. It sorts bare addresses where Go and Java
    /// sort URLs, so it differs from [`Official`](Self::Official) when one address begins with
    /// another, as `10.0.0.12` does with `10.0.0.1`.
    Python,
}

impl Placement {
    /// Whether its purpose is to agree with clients that know nothing of replicas.
    pub(super) fn follows_other_clients(self) -> bool {
        self != Self::Ring
    }
}

impl Affinity {
    pub(super) fn covers(self, operation: Operation, body: &[u8]) -> bool {
        use Operation::{BatchWriteItem, DeleteItem, PutItem, UpdateItem};
        match self {
            Self::None => false,
            Self::ReadModifyWrite => is_read_modify_write(operation, body),
            Self::AnyWrite => {
                matches!(operation, PutItem | UpdateItem | DeleteItem | BatchWriteItem)
            }
        }
    }
}
