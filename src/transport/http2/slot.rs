//! One stream's share of a connection's limit.

use std::sync::Arc;

use super::connection::Connection;

/// Dropping it may lock the connection's pool.
pub(super) struct Slot(pub(super) Arc<Connection>);

impl Slot {
    pub(super) fn take(connection: &Arc<Connection>) -> Self {
        connection.note_request();
        connection.begin_stream();
        Self(Arc::clone(connection))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.end_streams(1);
    }
}
