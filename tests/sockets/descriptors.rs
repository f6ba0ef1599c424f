//! A process that runs out of file descriptors.

use std::fs::File;
use std::process::Command;

use alternator_lb::{Client, NodeState};

use crate::common::{RawReply, RawServer, endpoint, eventually};
use crate::get;

const NODE: &str = "SOCKETS_TEST_NODE";

/// The limit is the whole process's, so the client runs in a child, and the server stays here.
#[test]
fn running_out_of_descriptors_blames_no_node() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    if let Ok(node) = std::env::var(NODE) {
        return runtime.block_on(run_out(&node));
    }
    let server = runtime.block_on(RawServer::always(RawReply::ok("ok")));
    let child = Command::new("sh")
        .args(["-c", r#"ulimit -n 64 && exec "$0" running_out_of_descriptors"#])
        .arg(std::env::current_exe().unwrap())
        .env(NODE, server.url())
        .output()
        .unwrap();
    assert!(child.status.success(), "{}", String::from_utf8_lossy(&child.stdout));
    assert!(!server.requests().is_empty());
}

async fn run_out(node: &str) {
    let client = Client::builder(vec![endpoint(node)]).connect().await.unwrap();
    let files: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    for _ in 0..6 {
        assert!(!get(&client).await.unwrap_err().may_have_run());
    }
    let node = &client.stats().nodes[0];
    assert_eq!((node.state, node.failures), (NodeState::Healthy, 0));
    drop(files);
    eventually(async || get(&client).await.is_ok()).await;
}
