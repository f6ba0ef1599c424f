//! Helpers that several test binaries share.

#![allow(dead_code, unused_imports, reason = "each binary uses a part")]

mod dynamo;
mod logs;
mod network;
mod raw_server;
#[cfg(feature = "aws-sdk")]
mod sdk;
mod tables;

use std::time::{Duration, Instant, SystemTime};

use alternator_lb::testing::{TestCluster, TestNode};
use alternator_lb::{Endpoint, NodeState, Stats};

pub use dynamo::*;
pub use logs::Logs;
pub use network::{Backlog, listen};
pub use raw_server::{RawReply, RawRequest, RawServer};
pub use tables::indexed_table;

pub fn endpoint(address: impl AsRef<str>) -> Endpoint {
    address.as_ref().parse().unwrap()
}

/// Every node of `cluster`, as a fixed list.
pub fn endpoints(cluster: &TestCluster) -> Vec<Endpoint> {
    let nodes = cluster.nodes();
    nodes.iter().map(|node| endpoint(node.url())).collect()
}

/// The health of `node`, or `None` if it is not a member.
pub fn state_of(stats: &Stats, node: &TestNode) -> Option<NodeState> {
    let mut members = stats.nodes.iter();
    let member = members.find(|member| member.endpoint.url() == node.url())?;
    Some(member.state)
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from {text:?}");
    }
}

/// A wall clock that starts at the real time, and then follows Tokio's clock.
pub fn wall_clock() -> impl Fn() -> SystemTime + Clone + Send + Sync {
    let (date, start) = (SystemTime::now(), tokio::time::Instant::now());
    move || date + start.elapsed()
}

/// A runtime that is parked whenever nothing blocks on it.
pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// Jumps the clock, so that a test can reach a limit too long for a slow machine to reach first.
pub async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// Like `wait_until`, for a condition that has to send requests to find out.
#[track_caller]
pub fn eventually(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let (caller, end) = (std::panic::Location::caller(), Instant::now() + Duration::from_secs(60));
    async move {
        while !condition().await {
            assert!(Instant::now() < end, "the condition at {caller} stays false");
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}
