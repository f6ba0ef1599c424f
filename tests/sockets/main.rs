//! What only real sockets and real runtimes can show.

mod background;
#[path = "../common/mod.rs"]
mod common;
#[cfg(unix)]
mod descriptors;
mod kept;
mod rude_servers;
mod runtimes;

use alternator_lb::{Client, Error};
use bytes::Bytes;
use http::Request;

async fn get(client: &Client) -> Result<Bytes, Error> {
    client.send(Request::get("/data").body("").unwrap()).await?.into_body().bytes().await
}

/// A write that is never sent twice, so it fails if it meets a dead connection.
async fn post(client: &Client) -> Result<Bytes, Error> {
    client.send(Request::post("/data").body("").unwrap()).await?.into_body().bytes().await
}

fn connections(client: &Client) -> usize {
    client.stats().nodes.iter().map(|node| node.connections).sum()
}
