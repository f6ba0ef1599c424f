//! Plain HTTP servers whose answers a test scripts.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Poll, ready};

use alternator_lb::testing::Environment;
use alternator_lb::{Client, ClientBuilder, Delivery, Endpoint};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{Method, Request, Response};
use http_body::Frame;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::common::{Backlog, listen};

pub type Reply = Response<BoxBody<Bytes, std::io::Error>>;

/// A request as a node saw it. `number` counts over all nodes, from 0.
#[derive(Clone, Debug)]
pub struct Seen {
    pub number: usize,
    pub node: usize,
    pub path: String,
    pub host: String,
    pub headers: http::HeaderMap,
    /// The DynamoDB operation, if it names one.
    pub operation: Option<String>,
    pub at: Instant,
}

pub struct Service {
    pub endpoints: Vec<Endpoint>,
    /// What a client needs to reach the nodes.
    pub environment: Environment,
    seen: Arc<Mutex<Vec<Seen>>>,
    nodes: Vec<JoinSet<()>>,
}

impl Service {
    /// Nodes on loopback. Default probes are answered without the script.
    pub async fn start<F>(nodes: usize, script: impl Fn(Seen) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let mut listeners = Vec::new();
        for _ in 0..nodes {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            let accepted = stream::poll_fn(move |cx| {
                let stream = ready!(listener.poll_accept(cx)).ok().map(|(stream, _)| stream);
                Poll::Ready(stream.inspect(|stream| stream.set_nodelay(true).unwrap()))
            });
            listeners.push((address, accepted));
        }
        Self::serve(listeners, Environment::new(), script)
    }

    /// Nodes with in-memory connections, for a test whose clock is paused. The wall clock follows
    /// Tokio's.
    pub fn simulated<F>(nodes: u8, script: impl Fn(Seen) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let (environment, listeners) = listen(nodes);
        let as_stream = |(address, mut backlog): (_, Backlog)| {
            (address, stream::poll_fn(move |cx| backlog.poll_recv(cx)))
        };
        Self::serve(listeners.into_iter().map(as_stream).collect(), environment, script)
    }

    fn serve<S, F>(
        listeners: Vec<(SocketAddr, impl Stream<Item = S> + Send + Unpin + 'static)>,
        environment: Environment,
        script: impl Fn(Seen) -> F + Send + Sync + 'static,
    ) -> Self
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let (script, seen) = (Arc::new(script), Arc::new(Mutex::new(Vec::new())));
        let (mut endpoints, mut nodes) = (Vec::new(), Vec::new());
        for (node, (address, mut accepted)) in listeners.into_iter().enumerate() {
            endpoints.push(address.to_string().parse().unwrap());
            let (script, seen) = (script.clone(), seen.clone());
            let service = service_fn(move |request: Request<_>| {
                let scripted = (request.method() != Method::OPTIONS).then(|| {
                    let mut seen = seen.lock().unwrap();
                    let header = |name| request.headers().get(name)?.to_str().ok();
                    let target = header("x-amz-target").and_then(|it| it.split_once('.'));
                    let entry = Seen {
                        number: seen.len(),
                        node,
                        path: request.uri().to_string(),
                        host: header("host").unwrap().to_owned(),
                        headers: request.headers().clone(),
                        operation: target.map(|(_, operation)| operation.to_owned()),
                        at: Instant::now(),
                    };
                    seen.push(entry.clone());
                    script(entry)
                });
                async move {
                    Ok::<_, Infallible>(match scripted {
                        Some(scripted) => scripted.await,
                        None => status(200),
                    })
                }
            });
            let mut listener = JoinSet::new();
            listener.spawn(async move {
                let mut connections = JoinSet::new();
                while let Some(stream) = accepted.next().await {
                    connections.spawn(
                        http1::Builder::new()
                            .serve_connection(TokioIo::new(stream), service.clone()),
                    );
                }
            });
            nodes.push(listener);
        }
        Self { endpoints, environment, seen, nodes }
    }

    /// Cuts a node's connections, and makes it refuse new ones.
    pub async fn crash(&mut self, node: usize) {
        self.nodes[node].shutdown().await;
    }

    /// Nodes that answer at once.
    pub async fn answering(
        nodes: usize,
        script: impl Fn(Seen) -> Reply + Send + Sync + 'static,
    ) -> Self {
        Self::start(nodes, move |seen| std::future::ready(script(seen))).await
    }

    /// Nodes that answer one request for each permit that is added to the gate.
    pub async fn gated(nodes: usize) -> (Self, Arc<Semaphore>) {
        let gate = Arc::new(Semaphore::new(0));
        let held = gate.clone();
        let script = move |_| {
            let held = held.clone();
            async move {
                held.acquire().await.unwrap().forget();
                status(200)
            }
        };
        (Self::start(nodes, script).await, gate)
    }

    pub fn builder(&self) -> ClientBuilder<Vec<Endpoint>> {
        Client::builder(self.endpoints.clone()).environment(self.environment.clone())
    }

    pub async fn client(&self) -> Client {
        self.builder().connect().await.unwrap()
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}

pub fn status(code: u16) -> Reply {
    reply(code, "body")
}

pub fn reply(code: u16, body: &'static str) -> Reply {
    let body = Full::from(body).map_err(|never| match never {});
    Response::builder().status(code).body(BodyExt::boxed(body)).unwrap()
}

pub fn retry_after(code: u16, value: &str) -> Reply {
    let mut reply = status(code);
    reply.headers_mut().insert("retry-after", value.parse().unwrap());
    reply
}

/// Sends "first", and then whatever `rest` comes to.
pub fn in_two_pieces(
    rest: impl Future<Output = std::io::Result<&'static str>> + Send + Sync + 'static,
) -> Reply {
    let pieces = stream::iter([Ok("first")]).chain(stream::once(rest));
    let frames = pieces.map(|piece| piece.map(|text| Frame::data(Bytes::from(text))));
    Response::new(BodyExt::boxed(StreamBody::new(frames)))
}

pub fn request(method: Method, path: &str) -> Request<Bytes> {
    Request::builder().method(method).uri(path).body(Bytes::new()).unwrap()
}

pub fn get() -> Request<Bytes> {
    request(Method::GET, "/")
}

pub fn delivery(response: &Response<Bytes>) -> &Delivery {
    response.extensions().get().unwrap()
}

pub fn in_flight(client: &Client) -> u32 {
    client.stats().nodes.iter().map(|node| node.in_flight).sum()
}

pub fn connections(client: &Client) -> usize {
    client.stats().nodes.iter().map(|node| node.connections).sum()
}
