//! The pool, and streamed responses.

use std::future::pending;
use std::time::Duration;

use alternator_lb::testing::wait_until;
use alternator_lb::{Alternator, ErrorKind};
use http::{Method, Version};
use http_body_util::BodyExt;

use crate::service::*;
use crate::workload::{read, read_many, skip, start};

#[tokio::test]
async fn connections_are_reused_and_capped() {
    let (cluster, client) = start(2, Alternator::builder().max_connections_per_node(3)).await;
    cluster.reset_counts();
    read_many(&client, 1000).await;
    for node in cluster.nodes() {
        let counts = node.counts();
        assert!(counts.connections() <= 3 + counts.health_checks() + counts.polls(), "{counts:?}");
    }
    assert!(client.stats().nodes.iter().all(|node| node.connections == 3));
}

#[tokio::test]
async fn waiting_for_a_connection_is_bounded() {
    let (service, _gate) = Service::gated(1).await;
    let builder =
        service.builder().max_connections_per_node(1).connect_timeout(Duration::from_millis(100));
    let client = builder.connect().await.unwrap();
    tokio::spawn(client.send(get()).into_future());
    wait_until(|| service.seen().len() == 1).await;
    let error = client.send(get()).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Overloaded, false));
}

#[tokio::test]
async fn idle_connections_really_close() {
    let builder = Alternator::builder().idle_timeout(Duration::from_millis(200));
    let (cluster, client) = start(3, builder).await;
    crate::workload::read_until(&client, || cluster.counts().open_connections() > 3).await;
    // Discovery keeps one.
    wait_until(|| cluster.counts().open_connections() <= 1).await;
    read(&client, "a").await.unwrap();
}

#[tokio::test]
async fn a_removed_node_finishes_its_requests_and_loses_its_connections() {
    let builder = Alternator::builder().refresh_interval(Duration::from_millis(20));
    let (cluster, client) = start(2, builder).await;
    read_many(&client, 100).await;
    let leaver = cluster.node(1);
    leaver.set_fault(alternator_lb::testing::Fault::Stalled);
    leaver.reset_counts();
    let increment = crate::workload::increment("a");
    let add = || client.call::<serde_json::Value>("UpdateItem", &increment);
    let (first, second, ()) = tokio::join!(add(), add(), async {
        wait_until(|| leaver.counts().requests() == 1).await;
        leaver.unlist();
        wait_until(|| client.membership().nodes().len() == 1).await;
        leaver.clear_fault();
    });
    first.and(second).unwrap();
    crate::workload::read_until(&client, || leaver.counts().open_connections() == 0).await;
}

#[tokio::test]
async fn a_body_is_streamed_and_holds_its_lease_to_the_end() {
    let (release, held) = tokio::sync::watch::channel(false);
    let service = Service::answering(1, move |_| {
        let mut held = held.clone();
        in_two_pieces(async move {
            held.changed().await.map(|()| "second").map_err(std::io::Error::other)
        })
    })
    .await;
    let client = service.client().await;
    let mut body = client.send(get()).await.unwrap().into_body();
    assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "first");
    assert_eq!(in_flight(&client), 1);

    release.send(true).unwrap();
    assert_eq!(body.bytes().await.unwrap(), "second");
    assert_eq!((in_flight(&client), connections(&client)), (0, 1));
}

#[tokio::test]
async fn the_deadline_covers_a_streamed_body() {
    let service = Service::answering(1, |_| in_two_pieces(pending())).await;
    let client = service.client().await;
    let limit = Duration::from_secs(100);
    let response = client.send(get()).deadline(limit).await.unwrap();
    skip(limit).await;
    assert_eq!(response.into_body().bytes().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!((in_flight(&client), connections(&client)), (0, 0));
}

#[tokio::test]
async fn a_break_in_mid_body_is_retried_when_buffered() {
    let broken = async || {
        tokio::task::yield_now().await;
        Err(std::io::Error::other("cut"))
    };
    let service =
        Service::answering(
            2,
            move |seen| {
                if seen.number == 0 { in_two_pieces(broken()) } else { status(200) }
            },
        )
        .await;
    let response = service.client().await.send(get()).buffered().await.unwrap();
    assert_eq!((response.body().as_ref(), delivery(&response).attempts()), (&b"body"[..], 2));
}

#[tokio::test]
async fn an_unread_small_body_does_not_cost_the_connection() {
    let service = Service::answering(1, |_| status(200)).await;
    let client = service.client().await;
    drop(client.send(get()).await.unwrap());
    assert_eq!((in_flight(&client), connections(&client)), (0, 1));
}

#[tokio::test]
async fn the_uri_sets_the_host_header_but_not_the_destination() {
    let service = Service::answering(1, |_| status(200)).await;
    let client = service.client().await;
    for uri in ["/a?b=c", "http://user:secret@localhost:1/a?b=c", "http://localhost?b=c"] {
        client.send(request(Method::GET, uri)).await.unwrap();
    }
    let seen: Vec<_> = service
        .seen()
        .into_iter()
        .map(|seen| format!("http://{}{}", seen.host, seen.path))
        .collect();
    assert_eq!(
        seen,
        [
            &format!("{}/a?b=c", service.endpoints[0]),
            "http://localhost:1/a?b=c",
            "http://localhost/?b=c"
        ]
    );
}

#[tokio::test]
async fn a_request_that_cannot_be_framed_is_refused_unsent() {
    let service = Service::answering(1, |_| status(200)).await;
    let lying = http::Request::post("/").header("content-length", "99").body("short").unwrap();
    let error = service.client().await.send(lying).await.unwrap_err();
    assert_eq!((error.kind(), service.seen().len()), (ErrorKind::InvalidRequest, 0));
}

#[tokio::test]
async fn a_read_is_rescued_from_a_silent_node_that_refuses_new_connections() {
    let service = Service::answering(1, |_| status(200)).await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let vanishing = listener.local_addr().unwrap().to_string().parse().unwrap();
    let nodes = vec![vanishing, service.endpoints[0].clone()];
    let builder = alternator_lb::Client::builder(nodes).hedge(alternator_lb::Hedge::disabled());
    let client = builder.connect().await.unwrap();
    // The finished task keeps the one connection open, and the listener is gone.
    let _held = tokio::spawn(async move { listener.accept().await });
    for _ in 0..2 {
        client.send(get()).buffered().await.unwrap();
    }
    assert_eq!(client.stats().retries, 1);
}

#[tokio::test]
async fn a_request_of_any_version_goes_out_as_http_1_1() {
    let service = Service::answering(1, |_| status(200)).await;
    let client = service.client().await;
    for version in [Version::HTTP_09, Version::HTTP_10, Version::HTTP_2, Version::HTTP_3] {
        let mut request = get();
        *request.version_mut() = version;
        assert_eq!(client.send(request).await.unwrap().version(), Version::HTTP_11);
    }
}

struct Listed(tokio::sync::watch::Receiver<Vec<alternator_lb::Endpoint>>);

impl alternator_lb::Discover for Listed {
    async fn discover(&mut self) -> Result<Vec<alternator_lb::Endpoint>, alternator_lb::BoxError> {
        Ok(self.0.borrow().clone())
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_weight_or_label_keeps_the_node_and_its_pool() {
    let service = Service::simulated(1, |_| async { status(200) });
    let (list, listed) = tokio::sync::watch::channel(service.endpoints.clone());
    let builder = alternator_lb::Client::builder(Listed(listed));
    let client = builder.environment(service.environment.clone()).connect().await.unwrap();
    client.send(get()).buffered().await.unwrap();

    list.send_replace(vec![service.endpoints[0].clone().with_weight(3).with_zone("b")]);
    client.membership().changed().await.unwrap();
    let node = &client.stats().nodes[0];
    assert_eq!((node.endpoint.weight(), node.requests, node.connections), (3, 1, 1));
}
