//! In-memory connections, for tests whose clock is paused.

use std::collections::HashMap;
use std::io::ErrorKind::ConnectionRefused;
use std::net::SocketAddr;

use alternator_lb::testing::Environment;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;

/// A node refuses connections once this is dropped.
pub type Backlog = mpsc::UnboundedReceiver<DuplexStream>;

/// What a client needs to reach some nodes, and each node's address and incoming connections.
pub fn listen(nodes: u8) -> (Environment, Vec<(SocketAddr, Backlog)>) {
    let (mut listeners, mut backlogs) = (Vec::new(), HashMap::new());
    for node in 1..=nodes {
        let address = SocketAddr::from(([127, 0, 0, node], 8000));
        let (backlog, accepted) = mpsc::unbounded_channel();
        backlogs.insert(address, backlog);
        listeners.push((address, accepted));
    }
    let connect = move |address| {
        let (near, far) = tokio::io::duplex(1 << 16);
        let accepted = backlogs.get(&address).and_then(|backlog| backlog.send(far).ok());
        std::future::ready(accepted.map(|()| near).ok_or(ConnectionRefused.into()))
    };
    (Environment::new().connector(connect).wall_clock(super::wall_clock()).seed(1), listeners)
}
