//! Replies to `/localnodes` that are not a tidy list.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use alternator_lb::{Picker, Ring, Strategy};
use serde_json::json;

use crate::common::*;
use crate::*;

/// Sends every node's traffic, polls and probes to `server`, whatever its listed address.
pub fn all_at(server: &RawServer) -> AlternatorBuilder {
    let address = server.endpoint();
    eager(server.url()).translate_addresses(move |_| Some(address.clone()))
}

fn many_nodes(count: u32) -> RawReply {
    let ports = (1..=count).map(|port| format!("127.0.0.1:{port}"));
    RawReply::ok(json!(Vec::from_iter(ports)).to_string())
}

fn padded_to(bytes: usize) -> RawReply {
    let listing = r#"["127.0.0.1"]"#;
    RawReply::ok(listing.to_owned() + &" ".repeat(bytes - listing.len()))
}

#[tokio::test]
async fn a_bad_reply_keeps_the_last_good_list_says_why_and_leaks_nothing() {
    let elsewhere = RawServer::always(RawReply::ok("[]")).await;
    let head = |length: u64| format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n[");
    let good = RawReply::ok(r#"["127.0.0.1"]"#);
    let server = RawServer::always(good.clone()).await;
    let alternator = all_at(&server).connect().await.unwrap();
    let error = || alternator.stats().discovery.last_error;
    for (reply, cause) in [
        (RawReply::ok(""), "the reply is empty"),
        (RawReply::ok("[]"), "the list of nodes is empty"),
        (RawReply::ok("null"), "not a JSON array"),
        (RawReply::ok("<html>\nWelcome"), r"<html>\nWelcome"),
        (RawReply::ok("healthy: 127.0.0.1"), "healthy"),
        (RawReply::ok("[".repeat(500_000)), "not a JSON array"),
        (RawReply::ok("[42]"), "not addresses"),
        (RawReply::new(302, &[("location", &elsewhere.url())], ""), "redirects are not followed"),
        (RawReply::new(503, &[], "[]"), "503"),
        (RawReply::bytes("SSH-2.0-OpenSSH\r\n"), "invalid HTTP"),
        (RawReply::bytes(head(100)).then_close(), "end of file"),
        (RawReply::bytes(head(100)), "no whole reply"),
        (RawReply::bytes(head(1 << 40)), "limit of 1048576 bytes"),
        (RawReply::endless(), "limit of 1048576 bytes"),
        (padded_to((1 << 20) + 1), "limit of 1048576 bytes"),
        (many_nodes(10_001), "limit of 10000"),
    ] {
        server.set_reply(reply);
        wait_until(|| error().is_some()).await;
        assert_mentions(error().unwrap(), &[&server.url(), cause]);
        assert_eq!(members(&alternator), [server.url()]);
        server.set_reply(good.clone());
        wait_until(|| error().is_none() && server.open_connections() == 1).await;
    }
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_reply_at_the_limits_is_accepted() {
    for (reply, count) in [(padded_to(1 << 20), 1), (many_nodes(10_000), 10_000)] {
        let server = RawServer::always(reply).await;
        let alternator = all_at(&server).connect().await.unwrap();
        assert_eq!(alternator.membership().nodes().len(), count);
    }
}

#[tokio::test]
async fn an_unusable_entry_is_skipped_with_one_warning() {
    for entry in [
        json!("8d5ed9f4-7764-4dbd-bad8-43fddce94b7c"),
        json!(42),
        json!(null),
        json!(["127.0.0.2"]),
        json!("127.0.0.2/path"),
        json!("user@127.0.0.2"),
        json!("127.0.0.2\r\nx: y"),
        json!("0.0.0.0"),
    ] {
        let logs = Logs::capture();
        let server = RawServer::always(RawReply::ok(json!([entry, "127.0.0.1"]).to_string())).await;
        let alternator = all_at(&server).connect().await.unwrap();
        wait_until(|| server.requests().len() > 3).await;
        assert_eq!(members(&alternator), [server.url()]);
        assert_mentions(warnings(&alternator), &["skipped 1"]);
        assert_eq!(logs.warnings().len(), 1, "{entry}");
    }
}

#[derive(Debug)]
struct CountedRing(Arc<AtomicUsize>);

impl Strategy for CountedRing {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        self.0.fetch_add(1, Relaxed);
        Ring::new().build(nodes)
    }
}

#[tokio::test]
async fn a_new_order_or_a_repeated_entry_rebuilds_nothing() {
    let mut random = fastrand::Rng::with_seed(7);
    let server = RawServer::start(move |_| {
        let mut entries = vec!["127.0.0.1", "127.0.0.2", "::1"];
        entries.extend(random.choice(["127.0.0.2", "0:0:0:0:0:0:0:1"]));
        random.shuffle(&mut entries);
        RawReply::ok(json!(entries).to_string())
    })
    .await;
    let builds = Arc::new(AtomicUsize::new(0));
    let builder = all_at(&server).strategy(CountedRing(Arc::clone(&builds)));
    let alternator = builder.connect().await.unwrap();
    wait_until(|| server.requests().len() > 15).await;
    assert_eq!((members(&alternator).len(), builds.load(Relaxed)), (3, 1));
}
