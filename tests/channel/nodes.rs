//! HTTP/2 servers whose answers a test scripts, on in-memory connections.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use alternator_lb::testing::Environment;
use alternator_lb::{Channel, ChannelBody, ChannelBuilder, Endpoint, Protocol};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::common::listen;

pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// A gRPC message of one byte.
pub const MESSAGE: &str = "\0\0\0\0\x01m";
const HEADERS: u8 = 1;
/// A SETTINGS frame that sets the limit on streams to zero.
const NO_STREAMS: &[u8] = &[0, 0, 6, 4, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0];

#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub streams: Option<u32>,
    /// The server sends GOAWAY after this many requests.
    pub requests: Option<usize>,
    /// How long it waits before it sends its SETTINGS.
    pub greeting_delay: Duration,
}

#[derive(Default)]
pub struct Record {
    pub requests: usize,
    pub connections: usize,
    pub pings: Vec<Instant>,
    /// Connections with a lower number lose all that is sent on them.
    pub dropped_below: usize,
    /// As nginx does, a connection sends GOAWAY at this many requests and ignores any more.
    pub strict_request_limit: Option<usize>,
    pub ignored_requests: usize,
    /// Tells the client to open no more streams on the connections that exist now.
    pub allow_no_streams: Arc<Notify>,
}

/// A request at a node. `number` counts over all nodes, from 0.
pub struct Call {
    pub number: usize,
    pub node: usize,
    pub request: Request<RecvStream>,
    pub respond: SendResponse<Bytes>,
}

pub struct Nodes {
    pub endpoints: Vec<Endpoint>,
    pub environment: Environment,
    record: Arc<Mutex<Record>>,
}

impl Nodes {
    pub fn new<F: Future<Output = ()> + Send + 'static>(
        count: u8,
        script: impl Fn(Call) -> F + Clone + Send + 'static,
    ) -> Self {
        Self::limited(count, Limits::default(), script)
    }

    pub fn limited<F: Future<Output = ()> + Send + 'static>(
        count: u8,
        limits: Limits,
        script: impl Fn(Call) -> F + Clone + Send + 'static,
    ) -> Self {
        let ((environment, listeners), record) = (listen(count), Arc::<Mutex<Record>>::default());
        let endpoints =
            listeners.iter().map(|(address, _)| address.to_string().parse().unwrap()).collect();
        for (node, (_, mut backlog)) in listeners.into_iter().enumerate() {
            let (record, script) = (Arc::clone(&record), script.clone());
            tokio::spawn(async move {
                while let Some(stream) = backlog.recv().await {
                    let (near, far) = tokio::io::duplex(1 << 16);
                    tokio::spawn(relay(stream, near, Arc::clone(&record)));
                    tokio::spawn(serve(far, node, limits, Arc::clone(&record), script.clone()));
                }
            });
        }
        Self { endpoints, environment, record }
    }

    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    pub fn builder(&self) -> ChannelBuilder<Vec<Endpoint>> {
        Channel::builder(self.endpoints.clone())
            .environment(self.environment.clone())
            .protocol(Protocol::Http2)
    }

    pub async fn channel(&self) -> Channel {
        self.builder().reads(["test.Service/Read"]).connect().await.unwrap()
    }
}

async fn serve<F: Future<Output = ()> + Send + 'static>(
    stream: DuplexStream,
    node: usize,
    limits: Limits,
    record: Arc<Mutex<Record>>,
    script: impl Fn(Call) -> F,
) {
    sleep(limits.greeting_delay).await;
    let mut builder = h2::server::Builder::new();
    limits.streams.into_iter().for_each(|streams| _ = builder.max_concurrent_streams(streams));
    let Ok(mut connection) = builder.handshake(stream).await else { return };
    let mut served = 0;
    while let Some(Ok((request, respond))) = connection.accept().await {
        let number = record.lock().unwrap().requests;
        record.lock().unwrap().requests += 1;
        tokio::spawn(script(Call { number, node, request, respond }));
        served += 1;
        if Some(served) == limits.requests.or(record.lock().unwrap().strict_request_limit) {
            connection.graceful_shutdown();
        }
    }
}

/// Passes the client's frames on one by one, to see its pings or to lose them.
async fn relay(
    client: DuplexStream,
    server: DuplexStream,
    record: Arc<Mutex<Record>>,
) -> std::io::Result<()> {
    let number = record.lock().unwrap().connections;
    record.lock().unwrap().connections += 1;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (tokio::io::split(client), tokio::io::split(server));
    let upstream = async {
        tokio::io::copy(&mut (&mut from_client).take(24), &mut to_server).await?;
        loop {
            let mut frame = vec![0; 9];
            from_client.read_exact(&mut frame).await?;
            frame.resize(9 + u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize, 0);
            from_client.read_exact(&mut frame[9..]).await?;
            record.lock().unwrap().pings.extend((frame[3..5] == [6, 0]).then(Instant::now));
            let stream_id = u32::from_be_bytes(frame[5..9].try_into().unwrap()) as usize;
            if record.lock().unwrap().strict_request_limit.is_some_and(|it| stream_id > 2 * it) {
                record.lock().unwrap().ignored_requests += usize::from(frame[3] == HEADERS);
            } else if number >= record.lock().unwrap().dropped_below {
                // What the server sent before it closed must still reach the client.
                to_server.write_all(&frame).await.ok();
            }
        }
    };
    let allow_no_streams = Arc::clone(&record.lock().unwrap().allow_no_streams);
    let downstream = async {
        loop {
            tokio::select! {
                biased;
                ended = tokio::io::copy(&mut from_server, &mut to_client) => return ended.map(drop),
                () = allow_no_streams.notified() => to_client.write_all(NO_STREAMS).await?,
            }
        }
    };
    tokio::select! {
        biased;
        ended = downstream => ended,
        ended = upstream => ended,
    }
}

impl Call {
    pub fn path(&self) -> &str {
        self.request.uri().path()
    }

    /// Sends a head and one message. `None` if the client has left.
    pub fn begin(&mut self) -> Option<SendStream<Bytes>> {
        let mut stream = self.respond.send_response(Response::new(()), false).ok()?;
        stream.send_data(MESSAGE.into(), false).ok().map(|()| stream)
    }

    /// Sends a message, and then `code` in the trailers.
    pub fn finish(mut self, code: u32) {
        self.begin().map(|mut stream| stream.send_trailers(status(code)));
    }

    /// Sends a trailers-only reply.
    pub fn refuse(&mut self, trailers: HeaderMap) {
        let mut response = Response::new(());
        *response.headers_mut() = trailers;
        self.respond.send_response(response, true).ok();
    }

    /// Sends one message, and keeps the stream open until the client leaves.
    pub async fn stay_open(mut self) {
        if let Some(mut stream) = self.begin() {
            std::future::poll_fn(|context| stream.poll_reset(context)).await.ok();
        }
    }

    /// The next piece of the request's body.
    pub async fn read(&mut self) -> Option<Bytes> {
        let piece = self.request.body_mut().data().await?.ok()?;
        self.request.body_mut().flow_control().release_capacity(piece.len()).ok();
        Some(piece)
    }
}

pub fn status(code: u32) -> HeaderMap {
    HeaderMap::from_iter([("grpc-status".parse().unwrap(), code.into())])
}

pub fn grpc(method: &str) -> Request<String> {
    let request = Request::post(format!("/test.Service/{method}"));
    request.header("content-type", "application/grpc").body(MESSAGE.to_owned()).unwrap()
}

/// The trailers of a gRPC reply, wherever they are.
pub async fn trailers_of(response: Response<ChannelBody>) -> HeaderMap {
    let (head, body) = response.into_parts();
    body.collect().await.unwrap().trailers().cloned().unwrap_or(head.headers)
}

pub async fn code_of(channel: &Channel, request: Request<String>) -> u32 {
    let trailers = trailers_of(channel.send(request).await.unwrap()).await;
    trailers["grpc-status"].to_str().unwrap().parse().unwrap()
}

pub fn failures(channel: &Channel) -> u64 {
    channel.stats().nodes.iter().map(|node| node.failures).sum()
}
