//! A mock [`Source`], whose answers a test writes.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::Source;
use crate::endpoint::Endpoint;
use crate::error::{Error, ServiceError};

/// A reply, or the type of an error.
pub(super) type Answer = Result<Value, &'static str>;
type Answerer = Box<dyn Fn(&str, &Value) -> Answer + Send + Sync>;

pub(super) struct MockSource {
    answer: Mutex<Answerer>,
    /// The table that each call named, and whether the call was pinned to a node.
    pub(super) calls: Mutex<Vec<(String, bool)>>,
    pub(super) members: watch::Sender<Vec<Endpoint>>,
}

impl MockSource {
    /// `answer` is given the request and the last part of its table's name.
    pub(super) fn new(
        answer: impl Fn(&str, &Value) -> Answer + Send + Sync + 'static,
    ) -> Arc<Self> {
        let members = watch::Sender::new(Endpoint::parse_list("127.0.0.1,127.0.0.2").unwrap());
        Arc::new(Self { answer: Mutex::new(Box::new(answer)), calls: Mutex::default(), members })
    }

    pub(super) fn set_answer(
        &self,
        answer: impl Fn(&str, &Value) -> Answer + Send + Sync + 'static,
    ) {
        *self.answer.lock() = Box::new(answer);
    }

    pub(super) fn calls_to(&self, table: &str) -> usize {
        self.calls.lock().iter().filter(|(called, _)| called == table).count()
    }
}

impl Source for Arc<MockSource> {
    async fn call(
        &self,
        _: &str,
        request: &Value,
        node: &mut Option<Endpoint>,
    ) -> Result<Bytes, Error> {
        let table = request["TableName"].as_str().unwrap().rsplit('.').next().unwrap();
        self.calls.lock().push((table.into(), node.is_some()));
        *node = self.members.borrow().first().cloned();
        let refusal = |code: &str| {
            ServiceError::new(StatusCode::BAD_REQUEST, code.into(), String::new(), Bytes::new())
        };
        let reply =
            (self.answer.lock())(table, request).map_err(|code| Error::service(refusal(code)))?;
        Ok(reply.to_string().into())
    }

    fn members(&self) -> Vec<Endpoint> {
        self.members.borrow().clone()
    }

    fn next_change(&self) -> impl Future<Output = bool> + Send {
        let mut members = self.members.subscribe();
        async move { members.changed().await.is_ok() }
    }
}

/// One page of a system table.
pub(super) fn page<const N: usize>(columns: [&str; N], rows: &[[&str; N]]) -> Value {
    let row = |cells: &[&str; N]| {
        Value::from_iter(columns.iter().zip(cells).map(|(name, text)| (*name, json!({"S": text}))))
    };
    json!({"Items": rows.iter().map(row).collect::<Value>()})
}

/// Two nodes, `a` and `b`, with one tablet each.
pub(super) fn two_nodes(table: &str) -> Answer {
    Ok(match table {
        "local" => page(
            ["host_id", "rpc_address", "broadcast_address"],
            &[["a", "127.0.0.1", "127.9.0.1"]],
        ),
        "peers" => page(["host_id", "rpc_address", "peer"], &[["b", "127.0.0.2", "127.9.0.2"]]),
        "tablets" => {
            page(["last_token", "replicas"], &[["-1", "a:0"], ["9223372036854775807", "b:3"]])
        }
        "token_ring" => page([], &[]),
        _ => description("1", "id"),
    })
}

pub(super) fn description(id: &str, key: &str) -> Value {
    json!({"Table": {"TableId": id, "KeySchema": [{"AttributeName": key, "KeyType": "HASH"}]}})
}
