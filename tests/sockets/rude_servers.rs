//! Servers that answer too soon, or never stop.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use alternator_lb::{Client, Endpoint, ErrorKind};
use bytes::Bytes;
use http::Request;
use tokio::time::timeout;

use crate::common::endpoint;
use crate::post;

/// Calls `answer` after each request's head, on a thread that the client cannot starve.
fn serve(answer: impl Fn(&TcpStream) + Copy + Send + 'static) -> Vec<Endpoint> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let node = endpoint(format!("http://{}", listener.local_addr().unwrap()));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                stream.set_nodelay(true).ok();
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                answer(&stream);
            });
        }
    });
    vec![node]
}

#[tokio::test]
async fn a_reply_that_cuts_a_large_write_short_is_used() {
    let nodes = serve(|mut stream| {
        let reply = "HTTP/1.1 413 X\r\nconnection: close\r\ncontent-length: 2\r\n\r\nno";
        stream.write_all(reply.as_bytes()).ok();
    });
    let client = Client::builder(nodes).connect().await.unwrap();
    // The larger body cannot fit in the kernel's buffers, so its write always fails.
    for size in [390_000, 16_000_000] {
        let body = Bytes::from(vec![0; size]);
        for _ in 0..20 {
            let response = client.send(Request::post("/").body(body.clone()).unwrap()).await;
            assert_eq!(response.unwrap().into_body().bytes().await.unwrap(), "no");
        }
    }
}

async fn assert_deadline_holds(first: &'static str, repeated: &'static str) {
    let nodes = serve(move |mut stream| {
        let flood = repeated.repeat(10_000);
        stream.write_all(first.as_bytes()).ok();
        while stream.write_all(flood.as_bytes()).is_ok() {}
    });
    let builder = Client::builder(nodes).deadline(Duration::from_millis(200));
    let client = builder.connect().await.unwrap();
    let started = std::time::Instant::now();
    let error = timeout(Duration::from_secs(60), post(&client)).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
    assert!(started.elapsed() < Duration::from_secs(5), "{:?}", started.elapsed());
}

#[tokio::test]
async fn the_deadline_holds_against_endless_continues() {
    assert_deadline_holds("", "HTTP/1.1 100 Continue\r\n\r\n").await;
}

#[tokio::test]
async fn the_deadline_holds_against_one_byte_chunks() {
    let head = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
    assert_deadline_holds(head, "1\r\nx\r\n").await;
}
