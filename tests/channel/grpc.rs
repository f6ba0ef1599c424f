//! gRPC's statuses, retries, deadlines and routing keys.

use std::collections::HashSet;

use alternator_lb::{Channel, Delivery, HealthCheck, NodeState, RequestOptions, Ring};
use tokio::time::{Instant, sleep};

use crate::common::{assert_mentions, eventually};
use crate::nodes::*;

fn with_header(method: &str, name: &'static str, value: &str) -> http::Request<String> {
    let mut request = grpc(method);
    request.headers_mut().insert(name, value.parse().unwrap());
    request
}

#[tokio::test(start_paused = true)]
async fn only_a_declared_method_is_repeated_after_unavailable() {
    for is_trailers_only in [true, false] {
        for (method, code, requests) in [("Write", 14, 1), ("Put", 0, 2), ("Read", 0, 2)] {
            let nodes = Nodes::new(2, move |mut call| async move {
                match call.number {
                    0 if is_trailers_only => call.refuse(status(14)),
                    number => call.finish(if number == 0 { 14 } else { 0 }),
                }
            });
            let builder =
                nodes.builder().reads(["test.Service/Read"]).idempotent(["/test.Service/Put"]);
            let found = code_of(&builder.connect().await.unwrap(), grpc(method)).await;
            assert_eq!((found, nodes.record().requests), (code, requests), "{method}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_status_in_the_trailers_counts_against_the_node_only_if_it_is_the_nodes_fault() {
    let nodes = Nodes::new(3, |call| async move {
        let code = [14, 5, 0][call.node];
        call.finish(code);
    });
    let channel = nodes.channel().await;
    eventually(async || {
        code_of(&channel, grpc("Write")).await;
        assert_eq!(channel.stats().nodes[1].state, NodeState::Healthy);
        channel.stats().nodes[0].state.symptom().is_some() && nodes.record().requests > 100
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_trailers_only_reply_reaches_the_caller_although_a_reset_follows() {
    // The server resets with NO_ERROR, since it drops a request whose body has not ended.
    let nodes = Nodes::new(1, |mut call| async move { call.refuse(status(7)) });
    let endless = futures_util::stream::pending::<Result<http_body::Frame<bytes::Bytes>, String>>();
    let request = grpc("Write").map(|_| http_body_util::StreamBody::new(endless));
    let response = nodes.channel().await.send(request).await.unwrap();
    assert_eq!(trailers_of(response).await["grpc-status"], "7");
}

#[tokio::test(start_paused = true)]
async fn pushback_delays_a_retry_or_forbids_it() {
    for (pushback, code, least) in [("700", 0, 700), ("-1", 14, 0)] {
        let nodes = Nodes::new(2, move |mut call| async move {
            let mut trailers = status(if call.number == 0 { 14 } else { 0 });
            trailers.insert("grpc-retry-pushback-ms", pushback.parse().unwrap());
            call.refuse(trailers);
        });
        let start = Instant::now();
        assert_eq!(code_of(&nodes.channel().await, grpc("Read")).await, code);
        assert!(start.elapsed() >= least * MILLISECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn the_callers_timeout_is_enforced_and_what_is_left_is_sent_on() {
    let (sender, mut timeouts) = tokio::sync::mpsc::unbounded_channel();
    let nodes = Nodes::new(2, move |mut call| {
        let header = call.request.headers()["grpc-timeout"].to_str().unwrap();
        sender.send(header.strip_suffix('u').unwrap().parse::<u64>().unwrap() / 1000).unwrap();
        async move {
            sleep(if call.number == 0 { 300 * MILLISECOND } else { 60 * SECOND }).await;
            call.refuse(status(14));
        }
    });
    let (channel, start) =
        (nodes.builder().idempotent(["test.Service/*"]).connect().await.unwrap(), Instant::now());
    assert_eq!(code_of(&channel, with_header("Put", "grpc-timeout", "1S")).await, 4);
    assert_eq!(start.elapsed(), SECOND);
    let (first, second) = (timeouts.try_recv().unwrap(), timeouts.try_recv().unwrap());
    assert!(first > 990 && (690..=700).contains(&second), "{first}, {second}");
    assert_eq!(code_of(&channel, with_header("Put", "grpc-timeout", "soon")).await, 13);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_breaks_or_lacks_a_status_still_ends_with_one() {
    for (reset, code) in [(Some(h2::Reason::CANCEL), 1), (None, 13)] {
        let nodes = Nodes::new(1, move |mut call| async move {
            let mut stream = call.begin().unwrap();
            sleep(5 * SECOND).await;
            match reset {
                Some(reason) => stream.send_reset(reason),
                None => stream.send_data("".into(), true).unwrap(),
            }
        });
        assert_eq!(code_of(&nodes.channel().await, grpc("Read")).await, code);
        assert_eq!(nodes.record().requests, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_comes_from_an_extension_a_header_or_a_function() {
    let nodes = Nodes::new(5, |call| async { call.finish(0) });
    let builder = || nodes.builder().strategy(Ring::new());
    let by_header = builder().key_header("X-User").connect().await.unwrap();
    let by_path = builder().key_by(|head| head.uri.path().rsplit('/').next().map(str::to_owned));
    let by_path = by_path.connect().await.unwrap();
    let (ring, mut owners) = (Ring::new().layout(&nodes.endpoints), HashSet::new());
    for key in (0..30).map(|key| key.to_string()) {
        let mut with_extension = with_header("Read", "x-user", "another");
        with_extension.extensions_mut().insert(RequestOptions::new().key(&key));
        for (channel, request) in [
            (&by_header, with_header("Read", "x-user", &key)),
            (&by_header, with_extension),
            (&by_path, grpc(&key)),
        ] {
            let response = channel.send(request).await.unwrap();
            let node = response.extensions().get::<Delivery>().unwrap().endpoint();
            assert_eq!(node, &nodes.endpoints[ring.owner(&key).unwrap()]);
            owners.insert(node.clone());
        }
    }
    assert_eq!(owners.len(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_call_gets_no_content_length_and_any_other_request_does() {
    let nodes = Nodes::new(1, |call| async move {
        let has_length = call.request.headers().contains_key("content-length");
        call.finish(has_length.into());
    });
    let channel = nodes.channel().await;
    assert_eq!(code_of(&channel, grpc("Write")).await, 0);
    assert_eq!(code_of(&channel, grpc("Write").map(|_| String::new())).await, 0);
    assert_eq!(code_of(&channel, with_header("Write", "content-type", "text/plain")).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_server_with_no_health_service_passes_the_check() {
    let nodes =
        Nodes::new(3, |mut call| async move { call.refuse(status([12, 5, 14][call.node])) });
    let channel = nodes.builder().health_check(HealthCheck::grpc("")).connect().await.unwrap();
    sleep(60 * SECOND).await;
    let is_healthy = channel.stats().nodes.into_iter().map(|it| it.state == NodeState::Healthy);
    assert_eq!(is_healthy.collect::<Vec<_>>(), [true, false, false]);
}

#[tokio::test]
async fn a_bad_setting_is_refused_by_name() {
    let builder = || Channel::builder(Vec::new());
    let grpc_check =
        builder().protocol(alternator_lb::Protocol::Http1).health_check(HealthCheck::grpc(""));
    for (builder, name) in [
        (builder().reads(["Range"]), "`reads`"),
        (builder().key_header("a b"), "`key_header`"),
        (grpc_check, "`health_check`"),
    ] {
        assert_mentions(builder.connect_lazy().unwrap_err(), &[name]);
    }
}
