//! How the list of nodes is found and kept fresh.

#[path = "../common/mod.rs"]
mod common;

mod addresses;
mod cadence;
mod life_cycle;
mod lists;
mod membership;
mod names;
mod network;
mod panics;
mod parsers;
mod replies;
mod scopes;
mod views;

use std::time::Duration;

use alternator_lb::testing::{TestCluster, TestClusterBuilder, wait_until};
use alternator_lb::{Alternator, AlternatorBuilder, Endpoint};

use common::{Op, TABLE, eventually, string};

/// Polls fifty times a second, with or without traffic.
fn eager(seed: impl AsRef<str>) -> AlternatorBuilder {
    let interval = Duration::from_millis(20);
    let builder = Alternator::builder().seed(seed);
    builder.refresh_interval(interval).idle_refresh_interval(interval)
}

fn nodes(count: usize) -> TestClusterBuilder {
    TestCluster::builder().nodes(count).table(TABLE, "id")
}

fn sorted_urls(nodes: &[Endpoint]) -> Vec<String> {
    let mut urls: Vec<_> = nodes.iter().map(Endpoint::to_string).collect();
    urls.sort();
    urls
}

fn members(alternator: &Alternator) -> Vec<String> {
    sorted_urls(&alternator.membership().nodes())
}

fn urls(cluster: &TestCluster, indices: impl IntoIterator<Item = usize>) -> Vec<String> {
    let mut urls: Vec<_> = indices.into_iter().map(|at| cluster.node(at).url()).collect();
    urls.sort();
    urls
}

fn warnings(alternator: &Alternator) -> String {
    alternator.stats().discovery.warnings.join("\n")
}

/// Sends reads, none of which may fail.
async fn read(alternator: &Alternator, times: usize) {
    for _ in 0..times {
        Op::get(&string("ada")).call(alternator).await.unwrap();
    }
}

/// The nodes that a round of reads reaches.
async fn reached(cluster: &TestCluster, alternator: &Alternator) -> Vec<usize> {
    cluster.reset_counts();
    read(alternator, 4 * cluster.nodes().len()).await;
    let requests = cluster.requests();
    (0..requests.len()).filter(|&at| requests[at] > 0).collect()
}

async fn until_traffic_reaches(cluster: &TestCluster, alternator: &Alternator, nodes: &[usize]) {
    eventually(async || reached(cluster, alternator).await == nodes).await;
}

async fn more_polls(cluster: &TestCluster, count: u64) {
    let target = cluster.counts().polls() + count;
    wait_until(|| cluster.counts().polls() >= target).await;
}
