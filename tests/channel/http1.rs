//! Streams over HTTP/1.1: server-sent events, uploads and WebSockets.

use std::convert::Infallible;
use std::time::Duration;

use alternator_lb::testing::Environment;
use alternator_lb::{
    BoxError, Channel, Client, Discover, Endpoint, ErrorKind, NodeState, Upgraded,
};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;
use tokio::time::sleep;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::common::{eventually, listen};
use crate::nodes::{SECOND, failures};

fn spaced_events(count: usize, gap: Duration) -> BoxBody<Bytes, Infallible> {
    let event = move |_| async move {
        sleep(gap).await;
        Ok(Frame::data(Bytes::from("data: 1\n\n")))
    };
    BodyExt::boxed(StreamBody::new(stream::iter(0..count).then(event)))
}

async fn answer(request: Request<Incoming>) -> http::Result<Response<BoxBody<Bytes, Infallible>>> {
    match request.uri().path() {
        "/events" => Response::builder()
            .header("content-type", "text/event-stream")
            .body(spaced_events(18, 600 * SECOND)),
        "/socket" => {
            tokio::spawn(async {
                let io = TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                let (sink, messages) =
                    WebSocketStream::from_raw_socket(io, Role::Server, None).await.split();
                messages.forward(sink).await.ok();
            });
            Response::builder().status(101).header("upgrade", "websocket").body(BoxBody::default())
        }
        "/early" => {
            tokio::spawn(request.collect());
            Ok(Response::default())
        }
        "/echo" => {
            let pieces = BodyStream::new(request).filter_map(async |it| it.ok().map(Ok));
            Ok(Response::new(BodyExt::boxed(StreamBody::new(pieces))))
        }
        _ => {
            let length = request.collect().await.unwrap().to_bytes().len();
            Ok(Response::new(BodyExt::boxed(Full::from(length.to_string()))))
        }
    }
}

fn nodes() -> (Environment, Vec<Endpoint>) {
    let ((environment, listeners), mut nodes) = (listen(2), Vec::new());
    for (address, mut backlog) in listeners {
        nodes.push(address.to_string().parse().unwrap());
        tokio::spawn(async move {
            while let Some(io) = backlog.recv().await {
                let service = hyper::service::service_fn(answer);
                tokio::spawn(
                    http1::Builder::new()
                        .serve_connection(TokioIo::new(io), service)
                        .with_upgrades(),
                );
            }
        });
    }
    (environment, nodes)
}

async fn channel() -> Channel {
    let (environment, nodes) = nodes();
    Channel::builder(nodes).environment(environment).connect().await.unwrap()
}

fn load(channel: &Channel) -> u32 {
    let nodes = channel.stats().nodes;
    assert!(nodes.iter().all(|node| node.state == NodeState::Healthy), "{nodes:?}");
    nodes.iter().map(|node| node.in_flight).sum()
}

#[tokio::test(start_paused = true)]
async fn events_flow_for_hours_as_load_and_not_as_slowness() {
    let channel = channel().await;
    let request = Request::get("/events").body(String::new()).unwrap();
    let mut events = channel.send(request).await.unwrap().into_body();
    for _ in 0..17 {
        assert!(events.frame().await.unwrap().unwrap().is_data());
        assert_eq!(load(&channel), 1);
    }
    drop(events);
    assert_eq!(load(&channel), 0);
}

#[tokio::test(start_paused = true)]
async fn an_open_stream_wakes_the_process_about_as_seldom_as_no_traffic() {
    let wakeups_in_a_minute = async || {
        let count = || Handle::current().metrics().worker_park_count(0);
        let before = count();
        sleep(60 * SECOND).await;
        count() - before
    };
    let channel = channel().await;
    let idle = wakeups_in_a_minute().await;
    let request = Request::get("/events").body(String::new()).unwrap();
    let _events = channel.send(request).await.unwrap();
    let streaming = wakeups_in_a_minute().await;
    assert_eq!(load(&channel), 1);
    assert!(streaming < 2 * idle, "{streaming} wake-ups, against {idle} with no traffic");
}

#[tokio::test(start_paused = true)]
async fn an_upload_of_unknown_length_may_take_its_time() {
    let channel = channel().await;
    let response = channel
        .send(Request::post("/").body(spaced_events(2, 70 * SECOND)).unwrap())
        .await
        .unwrap();
    assert_eq!(response.into_body().bytes().await.unwrap(), "18");
    assert_eq!(load(&channel), 0);
}

#[tokio::test(start_paused = true)]
async fn a_body_of_unknown_length_arrives_whatever_the_method() {
    let channel = channel().await;
    for method in ["GET", "DELETE", "OPTIONS", "QUERY"] {
        let request = Request::builder().method(method).body(spaced_events(2, SECOND)).unwrap();
        assert_eq!(channel.send(request).await.unwrap().into_body().bytes().await.unwrap(), "18");
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_a_stream_on_a_node_that_is_no_longer_listed() {
    struct OneAfterAnother(Vec<Endpoint>);
    impl Discover for OneAfterAnother {
        async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
            Ok(vec![if self.0.len() > 1 { self.0.remove(0) } else { self.0[0].clone() }])
        }
    }
    let (environment, nodes) = nodes();
    let channel = Channel::builder(OneAfterAnother(nodes.clone()))
        .environment(environment)
        .connect()
        .await
        .unwrap();
    let request = Request::get("/events").body(String::new()).unwrap();
    let mut events = channel.send(request).await.unwrap().into_body();
    assert!(events.frame().await.unwrap().unwrap().is_data());
    assert_eq!(channel.membership().nodes(), nodes[1..]);
    assert!(!channel.shutdown_within(SECOND).await);
    drop(events);
    assert!(channel.shutdown_within(SECOND).await);
}

#[tokio::test(start_paused = true)]
async fn a_websocket_works_and_counts_as_load() {
    let channel = channel().await;
    let upgrade = |path| {
        let request =
            Request::get(path).header("connection", "upgrade").header("upgrade", "websocket");
        channel.send(request.body(String::new()).unwrap())
    };
    let io = Upgraded::from_response(upgrade("/socket").await.unwrap()).await.unwrap();
    let mut socket = WebSocketStream::from_raw_socket(io, Role::Client, None).await;
    sleep(100 * SECOND).await;
    socket.send("hello".into()).await.unwrap();
    assert_eq!((socket.next().await.unwrap().unwrap(), load(&channel)), ("hello".into(), 1));
    drop(socket);
    eventually(async || load(&channel) == 0).await;

    assert!(Upgraded::from_response(upgrade("/").await.unwrap()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_request_body_that_fails_or_panics_during_the_response_is_the_callers_error() {
    for panics in [false, true] {
        let failure = async move {
            sleep(SECOND).await;
            assert!(!panics, "the disk is gone");
            Err(BoxError::from("the disk is gone"))
        };
        let pieces = stream::iter([Ok(Frame::data(Bytes::from("a")))]).chain(stream::once(failure));
        let (channel, request) = (channel().await, Request::post("/echo"));
        let response = channel.send(request.body(StreamBody::new(pieces)).unwrap()).await.unwrap();
        let error = response.into_body().bytes().await.unwrap_err();
        assert!(error.to_string().contains("the disk is gone"), "{error}");
        assert_eq!((error.kind(), failures(&channel)), (ErrorKind::InvalidRequest, 0));
    }
}

#[derive(Clone, Copy)]
enum Upload {
    Client,
    Channel { pieces: usize },
}

/// Uploads 4 MB to a server that answers at once, and then reads a megabyte after each `pause`.
/// Returns how much it has read by the time that the connection closes.
async fn upload_after_answer(status: u16, pause: Duration, upload: Upload) -> usize {
    let (environment, mut listeners) = listen(1);
    let (address, mut backlog) = listeners.remove(0);
    let server = tokio::spawn(async move {
        let mut io = backlog.recv().await.unwrap();
        io.read_u8().await.unwrap();
        let head = format!("HTTP/1.1 {status} Early\r\ncontent-length: 0\r\n\r\n");
        io.write_all(head.as_bytes()).await.unwrap();
        let mut read = Vec::new();
        loop {
            sleep(pause).await;
            if (&mut io).take(1_000_000).read_to_end(&mut read).await.unwrap() == 0 {
                return read.iter().filter(|&&byte| byte == 0).count();
            }
        }
    });
    let nodes = vec![address.to_string().parse().unwrap()];
    let Upload::Channel { pieces } = upload else {
        let client = Client::builder(nodes).environment(environment).connect().await.unwrap();
        let request = Request::post("/").body(vec![0; 4_000_000]).unwrap();
        assert_eq!(client.send(request).await.unwrap().status(), status);
        return server.await.unwrap();
    };
    let channel = Channel::builder(nodes).environment(environment).connect().await.unwrap();
    let piece = move |_| Ok::<_, BoxError>(Frame::data(Bytes::from(vec![0; 4_000_000 / pieces])));
    let request = Request::post("/").body(StreamBody::new(stream::iter(0..pieces).map(piece)));
    assert_eq!(channel.send(request.unwrap()).await.unwrap().status(), status);
    server.await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_is_accepted_early_goes_on_for_as_long_as_the_server_reads() {
    for upload in [Upload::Client, Upload::Channel { pieces: 1 }, Upload::Channel { pieces: 40 }] {
        assert_eq!(upload_after_answer(202, 40 * SECOND, upload).await, 4_000_000);
        assert!(upload_after_answer(202, 90 * SECOND, upload).await < 1_000_000);
        assert!(upload_after_answer(403, 40 * SECOND, upload).await < 1_000_000);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_whose_upload_was_accepted_early_is_used_again() {
    let channel = channel().await;
    for size in (1..=10).map(|step| step * 300_000) {
        channel.send(Request::post("/early").body("x".repeat(size)).unwrap()).await.unwrap();
        sleep(SECOND).await;
    }
    assert!(channel.stats().nodes.iter().all(|node| node.connections == 1));
}
