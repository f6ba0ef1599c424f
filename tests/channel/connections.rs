//! HTTP/2 connections: limits on streams, GOAWAY, resets, flow control and pings.

use alternator_lb::{
    Channel, ChannelBuilder, Client, Endpoint, Health, Hedge, NodeState, Protocol, Trailers,
};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::Request;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};

use crate::common::{assert_mentions, eventually, listen};
use crate::nodes::*;

async fn answer(call: Call) {
    match call.path() {
        "/test.Service/Watch" => call.stay_open().await,
        _ => {
            sleep(5 * MILLISECOND).await;
            call.finish(0);
        }
    }
}

/// Probes open connections of their own.
fn without_probes(nodes: &Nodes) -> ChannelBuilder<Vec<Endpoint>> {
    nodes.builder().health(Health::disabled())
}

async fn assert_writes_succeed(channel: &Channel, count: usize, at_once: usize) {
    let codes =
        stream::iter(0..count).map(|_| code_of(channel, grpc("Write"))).buffer_unordered(at_once);
    assert_eq!(codes.collect::<Vec<_>>().await, vec![0; count]);
}

#[tokio::test(start_paused = true)]
async fn an_idle_client_never_pings_and_a_quiet_stream_does_so_as_seldom_as_grpc_allows() {
    let nodes = Nodes::new(2, answer);
    let channel = nodes.builder().idle_timeout(3600 * SECOND).connect().await.unwrap();
    assert_writes_succeed(&channel, 2, 1).await;
    sleep(500 * SECOND).await;
    assert_eq!(nodes.record().pings, []);

    let mut watch = channel.send(grpc("Watch")).await.unwrap().into_body();
    assert!(timeout(3600 * SECOND, http_body_util::BodyExt::collect(&mut watch)).await.is_err());
    let pings = nodes.record().pings.clone();
    assert!(pings.len() > 10 && pings.windows(2).all(|pair| pair[1] - pair[0] > 300 * SECOND));
    assert_eq!(nodes.record().connections, 2);
    let stats = channel.stats();
    assert!(stats.nodes.iter().all(|node| node.state == NodeState::Healthy));
    assert_eq!(stats.nodes.iter().map(|node| node.in_flight).sum::<u32>(), 1);
}

#[tokio::test(start_paused = true)]
async fn goaway_fails_no_write_and_blames_no_node() {
    for requests in [1, 100] {
        let nodes =
            Nodes::limited(2, Limits { requests: Some(requests), ..Limits::default() }, answer);
        let channel = nodes.channel().await;
        assert_writes_succeed(&channel, 2_000, 50).await;
        assert!(nodes.record().connections > 10);
        assert_eq!((nodes.record().requests, failures(&channel)), (2_000, 0));
    }
}

/// A channel to one node that has shown its limit of `requests` a connection.
async fn channel_under_request_limit(nodes: &Nodes, requests: usize, cap: usize) -> Channel {
    nodes.record().strict_request_limit = Some(requests);
    let builder = without_probes(nodes).reads(["test.Service/Read"]).hedge(Hedge::disabled());
    let channel = builder.max_connections_per_node(cap).connect().await.unwrap();
    assert_writes_succeed(&channel, 10 * requests + 100, 50).await;
    assert!(std::mem::take(&mut nodes.record().ignored_requests) > 0);
    channel
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_sent_no_more_requests_than_its_server_takes() {
    for (limit, method) in [(7, "Write"), (20, "Write"), (20, "Read"), (333, "Write")] {
        let nodes = Nodes::new(1, answer);
        let channel = channel_under_request_limit(&nodes, limit, 64).await;
        let codes = stream::iter(0..2_000).map(|_| code_of(&channel, grpc(method)));
        assert_eq!(codes.buffer_unordered(50).collect::<Vec<_>>().await, [0; 2_000]);
        assert_eq!(nodes.record().ignored_requests, 0, "{limit} {method}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_of_requests_is_followed_when_it_changes() {
    for cap in [1, 64] {
        let nodes = Nodes::new(1, answer);
        let channel = channel_under_request_limit(&nodes, 20, cap).await;
        for limit in [Some(15), Some(30), None] {
            nodes.record().strict_request_limit = limit;
            assert_writes_succeed(&channel, 600, 50).await;
            let before = nodes.record().connections;
            assert_writes_succeed(&channel, 3_000, 50).await;
            let (opened, needed) =
                (nodes.record().connections - before, 3_000 / limit.unwrap_or(3_001));
            assert!(opened.abs_diff(needed) <= 4, "{opened} connections for {limit:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn connect_dials_a_small_fleet_at_once_so_that_no_first_call_waits_for_a_handshake() {
    let limits = Limits { greeting_delay: 100 * MILLISECOND, ..Limits::default() };
    for (count, connections) in [(3, 3), (64, 64), (65, 0)] {
        let nodes = Nodes::limited(count, limits, answer);
        let channel = without_probes(&nodes).connect().await.unwrap();
        sleep(SECOND).await;
        assert_eq!(nodes.record().connections, connections);
        let started = Instant::now();
        assert_writes_succeed(&channel, 3, 3).await;
        assert_eq!(started.elapsed() < limits.greeting_delay, connections > 0, "{count} nodes");
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_dialled_ahead_lazily_or_where_http2_is_not_expected() {
    let nodes = Nodes::new(3, answer);
    let _lazy = nodes.builder().connect_lazy().unwrap();
    let _plain_http = nodes.builder().protocol(Protocol::Auto).connect().await.unwrap();
    let _delegated = nodes.builder().connect_layer().await.unwrap();
    sleep(SECOND).await;
    assert_eq!(nodes.record().connections, 0);
}

#[tokio::test(start_paused = true)]
async fn calls_that_start_before_the_settings_keep_to_the_limit_and_to_the_cap() {
    let limits = Limits { streams: Some(10), greeting_delay: 100 * MILLISECOND, requests: None };
    let nodes = Nodes::limited(1, limits, answer);
    let channel = without_probes(&nodes).max_connections_per_node(3).connect().await.unwrap();
    assert_writes_succeed(&channel, 500, 500).await;
    assert_eq!((nodes.record().connections, channel.stats().retries), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn reads_that_start_before_the_settings_survive_any_limit() {
    for streams in [1, 10, 100, 1000] {
        let limits =
            Limits { streams: Some(streams), greeting_delay: 20 * MILLISECOND, requests: None };
        let nodes = Nodes::limited(1, limits, answer);
        let channel = nodes.channel().await;
        let codes = join_all((0..500).map(|_| code_of(&channel, grpc("Read")))).await;
        assert_eq!((codes, failures(&channel)), (vec![0; 500], 0), "{streams} streams");
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_server_gets_a_read_before_its_settings_but_no_write() {
    for (method, requests) in [("Read", 1), ("Write", 0)] {
        let limits = Limits { greeting_delay: 3 * SECOND, ..Limits::default() };
        let nodes = Nodes::limited(1, limits, answer);
        let builder = without_probes(&nodes).reads(["test.Service/Read"]).hedge(Hedge::disabled());
        let channel = builder.deadline(4 * SECOND).connect().await.unwrap();
        let is_ok = code_of(&channel, grpc(method)).await == 0;
        sleep(10 * SECOND).await;
        assert_eq!((nodes.record().requests, is_ok), (requests, requests > 0), "{method}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_does_not_speak_http2_is_named_as_the_cause() {
    let (environment, mut listeners) = listen(1);
    let (address, mut backlog) = listeners.remove(0);
    tokio::spawn(async move {
        while let Some(mut stream) = backlog.recv().await {
            tokio::spawn(async move {
                sleep(MILLISECOND).await;
                stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.ok();
                sleep(SECOND).await;
            });
        }
    });
    let builder = Channel::builder(vec![address.to_string().parse().unwrap()]);
    let builder = builder.environment(environment).protocol(Protocol::Http2);
    let channel = builder.connect().await.unwrap();
    for request in [Request::get("/"), Request::post("/")] {
        let error = channel.send(request.body(String::new()).unwrap()).await.unwrap_err();
        assert_mentions(error, &["the HTTP/2 handshake failed"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_opens_another_connection_when_streams_fill_the_limit() {
    let nodes = Nodes::limited(1, Limits { streams: Some(4), ..Limits::default() }, answer);
    let (channel, mut watches) = (nodes.channel().await, Vec::new());
    for _ in 0..4 {
        watches.push(channel.send(grpc("Watch")).await.unwrap());
    }
    assert_eq!(nodes.record().connections, 1);
    assert_writes_succeed(&channel, 1, 1).await;
    assert_eq!(nodes.record().connections, 2);
}

#[tokio::test(start_paused = true)]
async fn thousands_of_cancellations_leave_the_connection_open() {
    let nodes = Nodes::new(1, answer);
    let channel = without_probes(&nodes).connect().await.unwrap();
    let mut watch = channel.send(grpc("Watch")).await.unwrap().into_body();
    for _ in 0..100 {
        let cancelled = (0..50).map(|_| timeout(MILLISECOND, channel.send(grpc("Write"))));
        assert!(join_all(cancelled).await.iter().all(Result::is_err));
    }
    assert_writes_succeed(&channel, 10, 1).await;
    assert!(timeout(SECOND, http_body_util::BodyExt::collect(&mut watch)).await.is_err());
    assert_eq!(nodes.record().connections, 1);
}

#[tokio::test(start_paused = true)]
async fn readers_that_stop_do_not_hold_up_the_others() {
    let nodes = Nodes::new(1, |mut call| async move {
        if call.path() != "/test.Service/Watch" {
            return call.finish(0);
        }
        call.begin().unwrap().send_data(vec![0; 3 << 20].into(), false).unwrap();
        std::future::pending().await
    });
    let (channel, mut unread) = (nodes.channel().await, Vec::new());
    for _ in 0..8 {
        unread.push(channel.send(grpc("Watch")).await.unwrap());
    }
    sleep(SECOND).await;
    timeout(SECOND, assert_writes_succeed(&channel, 20, 5)).await.unwrap();
    assert_eq!(nodes.record().connections, 1);
}

#[tokio::test(start_paused = true)]
async fn a_silently_dropped_connection_is_replaced_and_its_streams_end() {
    let nodes = Nodes::new(1, answer);
    let channel = nodes.channel().await;
    let watch = channel.send(grpc("Watch")).await.unwrap();
    nodes.record().dropped_below = 1;
    assert_eq!(timeout(2 * SECOND, code_of(&channel, grpc("Read"))).await, Ok(0));
    timeout(SECOND, assert_writes_succeed(&channel, 5, 1)).await.unwrap();
    assert_eq!(timeout(30 * SECOND, trailers_of(watch)).await.unwrap()["grpc-status"], "14");
    eventually(async || channel.stats().nodes[0].connections == 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_shorter_ping_interval_ends_a_stream_on_a_dead_connection_sooner() {
    let nodes = Nodes::new(1, answer);
    let channel = nodes.builder().ping_interval(5 * SECOND).connect().await.unwrap();
    let watch = channel.send(grpc("Watch")).await.unwrap();
    sleep(60 * SECOND).await;
    nodes.record().dropped_below = usize::MAX;
    let trailers = timeout(27 * SECOND, trailers_of(watch)).await.unwrap();
    assert_eq!(trailers["grpc-status"], "14");
}

#[tokio::test(start_paused = true)]
async fn a_refused_stream_never_ran_and_any_other_reset_may_have() {
    for (reason, code, requests) in
        [(h2::Reason::REFUSED_STREAM, 0, 2), (h2::Reason::INTERNAL_ERROR, 13, 1)]
    {
        let nodes = Nodes::new(2, move |mut call| async move {
            if call.number == 0 { call.respond.send_reset(reason) } else { call.finish(0) }
        });
        let found = code_of(&nodes.channel().await, grpc("Write")).await;
        assert_eq!((found, nodes.record().requests), (code, requests));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_speaks_http2_only_when_asked_and_keeps_trailers() {
    let nodes = Nodes::new(1, |call| async move {
        let is_named = call.request.uri().authority().unwrap() == "shop.example";
        call.finish(is_named.into());
    });
    let builder = Client::builder(nodes.endpoints.clone()).environment(nodes.environment.clone());
    let client = builder.protocol(Protocol::Http2).host("shop.example").connect().await.unwrap();
    let request = Request::get("/").header("connection", "keep-alive").body("").unwrap();
    let response = client.send(request).buffered().await.unwrap();
    assert_eq!(response.extensions().get::<Trailers>().unwrap().headers(), &status(1));

    let refused = Client::builder(vec!["h2c://127.0.0.1:1".parse().unwrap()]).connect().await;
    assert_mentions(refused.unwrap_err(), &["needs HTTP/2"]);
}

#[tokio::test(start_paused = true)]
async fn a_connection_whose_limit_on_streams_falls_to_zero_is_replaced() {
    let nodes = Nodes::new(1, answer);
    let channel = without_probes(&nodes).deadline(10 * SECOND).connect().await.unwrap();
    for connections in 1..=3 {
        assert_writes_succeed(&channel, 20, 10).await;
        assert_eq!(nodes.record().connections, connections);
        // The server is not told, and would take the client's acknowledgement for an error.
        nodes.record().dropped_below = connections;
        nodes.record().allow_no_streams.notify_waiters();
        sleep(MILLISECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_allows_no_streams_from_the_start_is_not_dialled_again_and_again() {
    let nodes = Nodes::limited(1, Limits { streams: Some(0), ..Limits::default() }, answer);
    let channel = without_probes(&nodes).deadline(10 * SECOND).connect().await.unwrap();
    assert_ne!(code_of(&channel, grpc("Write")).await, 0);
    assert_eq!(nodes.record().connections, 1);
}
