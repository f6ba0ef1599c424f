//! How kept connections die, expire, or are dismissed by their server.

use std::time::Duration;

use alternator_lb::Client;
use alternator_lb::testing::wait_until;
use futures_util::future::join_all;
use http::Request;

use crate::common::{RawReply, RawServer, skip};
use crate::{connections, post};

async fn start(reply: RawReply) -> (RawServer, Client) {
    let server = RawServer::always(reply).await;
    let client = Client::builder(vec![server.endpoint()]).connect().await.unwrap();
    (server, client)
}

/// A response holds its connection until its body has been read.
async fn leave_idle(client: &Client, count: usize) {
    let mut bodies = Vec::new();
    for _ in 0..count {
        let request = Request::post("/data").body("").unwrap();
        bodies.push(client.send(request).await.unwrap().into_body().bytes());
    }
    assert!(join_all(bodies).await.iter().all(Result::is_ok));
    assert_eq!(connections(client), count);
}

fn long_reply() -> RawReply {
    RawReply::ok(vec![b'x'; 100_000])
}

#[tokio::test]
async fn a_dismissed_connection_is_not_used_again() {
    for reply in [
        "HTTP/1.1 200 OK\r\ncontent-length: 0\r\nconnection: close\r\n\r\n",
        "HTTP/1.0 200 OK\r\ncontent-length: 0\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-length: 0\r\nkeep-alive: timeout=0\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\nHTTP/1.1 408 Timeout\r\n\r\n",
    ] {
        let (server, client) = start(RawReply::bytes(reply)).await;
        for _ in 0..3 {
            post(&client).await.unwrap();
        }
        assert!(server.connections() >= 3, "{reply:?}");
    }
}

#[tokio::test]
async fn a_broken_connection_closes_its_idle_siblings() {
    for last_words in ["", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf"] {
        let (server, client) = start(long_reply()).await;
        leave_idle(&client, 8).await;
        server.set_reply(RawReply::bytes(last_words).then_close());
        post(&client).await.unwrap_err();
        assert_eq!(connections(&client), 0, "{last_words:?}");
    }
}

#[tokio::test]
async fn a_cancelled_request_closes_only_its_own_connection() {
    let (server, client) = start(long_reply()).await;
    leave_idle(&client, 8).await;
    server.set_reply(RawReply::silence());
    tokio::select! {
        biased;
        result = post(&client) => panic!("{result:?}"),
        () = wait_until(|| server.requests().iter().filter(|it| it.method == "POST").count() > 8) => {}
    }
    assert_eq!(connections(&client), 7);
}

#[tokio::test]
async fn connections_shrink_back_after_a_spike() {
    let (_server, client) = start(long_reply()).await;
    leave_idle(&client, 40).await;
    for _ in 0..15 {
        skip(Duration::from_secs(1)).await;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    assert_eq!(connections(&client), 8);
}
