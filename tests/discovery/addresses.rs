//! Seeds as people type them, and listed addresses that need care.

use alternator_lb::ErrorKind;

use crate::common::*;
use crate::*;

#[tokio::test]
async fn a_seed_works_however_it_is_typed() {
    let cluster = nodes(2).localhost_only().start().await.unwrap();
    let [first, second] = [0, 1].map(|at| cluster.node(at).address().port());
    for seed in [
        format!("127.0.0.1:{first}"),
        format!("localhost:{first}"),
        format!("HTTP://LocalHost:{first}/"),
        format!("  http://127.0.0.1:{first}\n"),
        format!("127.0.0.1:{first}, localhost:{second},"),
    ] {
        let alternator = eager(&seed).connect().await.unwrap();
        assert_eq!(members(&alternator), urls(&cluster, 0..2), "{seed}");
    }
}

#[test]
fn a_wrong_seed_is_refused_with_its_cause() {
    for (seed, cause) in [
        ("", "empty"),
        ("127.0.0.1 - 127.0.0.2", "commas"),
        ("127.0.0.1:80000", "port"),
        ("127.0.1", "IPv4"),
        ("::1:8000", "brackets"),
        ("cql://127.0.0.1", "scheme"),
        ("h2c://127.0.0.1", "HTTP/2"),
        ("http://127.0.0.1:8000/localnodes", "path"),
        ("http://127.0.0.1:1,https://127.0.0.1:2", "some https://"),
    ] {
        let error = eager(seed).connect_lazy().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config, "{seed}");
        assert_mentions(error, &[cause]);
    }
}

#[tokio::test]
async fn a_listed_ipv6_address_gets_brackets_in_the_url_and_in_host() {
    let script = |request: &RawRequest| match request.target.as_str() {
        "/localnodes" => RawReply::ok(r#"["::1"]"#),
        _ => RawReply::ok("{}"),
    };
    let Ok(server) = RawServer::start_at("[::1]:0", script).await else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    let authority = format!("[::1]:{}", server.address().port());
    let alternator = eager(&authority).connect().await.unwrap();
    assert_eq!(members(&alternator), [format!("http://{authority}")]);
    read(&alternator, 1).await;
    for request in server.requests() {
        assert_eq!(request.header("host"), Some(&*authority));
    }
}

/// A seed that lists the addresses of `private`, whose nodes refuse connections.
async fn seed_behind_nat() -> (RawServer, TestCluster) {
    let private = nodes(2).localhost_only().start().await.unwrap();
    let mut addresses = Vec::new();
    for node in private.nodes() {
        node.kill().await;
        addresses.push(node.address());
    }
    let listing = RawReply::ok(serde_json::to_vec(&addresses).unwrap());
    (RawServer::always(listing).await, private)
}

#[tokio::test]
async fn unreachable_listed_addresses_give_an_error_with_the_ways_out() {
    let (seed, private) = seed_behind_nat().await;
    let alternator = eager(seed.url()).connect().await.unwrap();
    let error = Op::get(&string("ada")).call(&alternator).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable);
    assert_mentions(error, &[&private.seed(), "translate_addresses", "discovery"]);
}

#[tokio::test]
async fn translated_addresses_serve_requests_and_discovery() {
    let (seed, private) = seed_behind_nat().await;
    let listed = endpoints(&private);
    let listing = serde_json::json!(listed.iter().map(|node| &node.url()[7..]).collect::<Vec<_>>());
    let script = move |request: &RawRequest| match request.method.as_str() {
        "GET" => RawReply::ok(listing.to_string()),
        _ => RawReply::ok("{}"),
    };
    let public = [RawServer::start(script.clone()).await, RawServer::start(script).await];
    let reachable = public.each_ref().map(RawServer::endpoint);
    let translate = move |node: &Endpoint| {
        let at = listed.iter().position(|listed| listed == node)?;
        Some(reachable[at].clone())
    };
    let alternator = eager(seed.url()).translate_addresses(translate).connect().await.unwrap();
    drop(seed);

    read(&alternator, 4).await;
    let count = |server: &RawServer, method: &str| {
        server.requests().iter().filter(|request| request.method == method).count()
    };
    assert_eq!(public.each_ref().map(|server| count(server, "POST")), [2, 2]);
    wait_until(|| public.iter().any(|server| count(server, "GET") > 2)).await;
    let nodes = alternator.membership().nodes();
    assert_eq!(Vec::from_iter(nodes.iter().map(Endpoint::id)), urls(&private, 0..2));
}
