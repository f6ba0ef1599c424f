//! As much of an API server as a watch needs, as a tower service.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::{self, BoxFuture};
use futures_util::{FutureExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::Kubernetes;

type Body = UnsyncBoxBody<Bytes, Infallible>;

#[derive(Clone, Copy, Default)]
pub(super) enum Mode {
    #[default]
    Up,
    Down,
    Hung,
    ForbidsWatches,
    EndsWatchesAtOnce,
}

#[derive(Clone, Default)]
pub(super) struct ApiServer(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    mode: Mode,
    version: u64,
    slices: BTreeMap<String, Value>,
    watch: Option<mpsc::UnboundedSender<Value>>,
    requests: Vec<String>,
}

impl ApiServer {
    pub(super) fn with(slices: impl IntoIterator<Item = Value>) -> Self {
        let server = Self::default();
        slices.into_iter().for_each(|slice| server.put(slice));
        server
    }

    pub(super) fn discovery(&self, service: &str) -> Kubernetes {
        Kubernetes::new(kube::Client::new(self.clone(), "shop"), service)
    }

    pub(super) fn put(&self, mut slice: Value) {
        let name = slice["metadata"]["name"].as_str().unwrap().to_owned();
        slice["metadata"]["resourceVersion"] = self.next_version();
        self.0.lock().slices.insert(name, slice.clone());
        self.send("MODIFIED", slice);
    }

    pub(super) fn delete(&self, name: &str) {
        let mut slice = self.0.lock().slices.remove(name).unwrap();
        slice["metadata"]["resourceVersion"] = self.next_version();
        self.send("DELETED", slice);
    }

    pub(super) fn send(&self, kind: &str, object: Value) {
        if let Some(watch) = &self.0.lock().watch {
            watch.send(json!({"type": kind, "object": object})).ok();
        }
    }

    /// Ends the open watch, and treats later requests by `mode`.
    pub(super) fn restart(&self, mode: Mode) {
        let mut state = self.0.lock();
        (state.mode, state.watch) = (mode, None);
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.0.lock().requests.clone()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.0.lock().watch.as_ref().is_some_and(|watch| !watch.is_closed())
    }

    fn next_version(&self) -> Value {
        let mut state = self.0.lock();
        state.version += 1;
        state.version.to_string().into()
    }
}

impl State {
    fn list(&self) -> Response<Body> {
        let items: Vec<_> = self.slices.values().collect();
        let metadata = json!({"resourceVersion": self.version.to_string()});
        reply(200, &json!({"metadata": metadata, "items": items}))
    }

    fn watch(&mut self) -> Response<Body> {
        let (watch, mut events) = mpsc::unbounded_channel();
        self.watch = matches!(self.mode, Mode::Up).then_some(watch);
        let line = |event| Ok(Frame::data(Bytes::from(format!("{event}\n"))));
        let lines = stream::poll_fn(move |cx| events.poll_recv(cx).map(|event| event.map(line)));
        Response::new(StreamBody::new(lines).boxed_unsync())
    }
}

pub(super) fn status(code: u16, message: &str) -> Value {
    json!({"kind": "Status", "status": "Failure", "code": code, "message": message})
}

fn reply(code: u16, body: &Value) -> Response<Body> {
    let body = Full::from(body.to_string()).boxed_unsync();
    Response::builder().status(code).body(body).unwrap()
}

impl<B> tower_service::Service<Request<B>> for ApiServer {
    type Response = Response<Body>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Response<Body>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut state, uri) = (self.0.lock(), request.uri().to_string());
        let response = match (state.mode, uri.contains("watch=true")) {
            (Mode::Hung, _) => return future::pending().boxed(),
            (Mode::Down, _) => Err(io::ErrorKind::ConnectionRefused.into()),
            (Mode::ForbidsWatches, true) => Ok(reply(403, &status(403, "forbidden"))),
            (_, true) => Ok(state.watch()),
            (_, false) => Ok(state.list()),
        };
        state.requests.push(uri);
        future::ready(response).boxed()
    }
}
