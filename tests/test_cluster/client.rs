//! One HTTP connection, with no pool or retry to hide what the server did.

use alternator_lb::testing::{TestCluster, TestNode};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub struct Connection(SendRequest<Full<Bytes>>);

impl Connection {
    pub async fn to(node: &TestNode) -> Self {
        Self::over(TcpStream::connect(node.address()).await.unwrap()).await
    }

    pub async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        let (sender, connection) = handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    pub async fn send(&mut self, request: Request<Bytes>) -> hyper::Result<Response<Bytes>> {
        self.0.ready().await?;
        let (head, body) = self.0.send_request(request.map(Full::new)).await?.into_parts();
        Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

pub fn get(path: &str) -> Request<Bytes> {
    Request::get(path).header("host", "db.test").body(Bytes::new()).unwrap()
}

pub fn post(operation: &str, body: &Value) -> Request<Bytes> {
    let target = format!("DynamoDB_20120810.{operation}");
    let request = Request::post("/").header("host", "db.test").header("x-amz-target", target);
    request.body(body.to_string().into()).unwrap()
}

pub async fn send(node: &TestNode, request: Request<Bytes>) -> hyper::Result<Response<Bytes>> {
    Connection::to(node).await.send(request).await
}

pub async fn call(node: &TestNode, operation: &str, body: Value) -> Value {
    json_of(&send(node, post(operation, &body)).await.unwrap())
}

pub fn json_of(response: &Response<Bytes>) -> Value {
    serde_json::from_slice(response.body()).unwrap()
}

/// The type of the error in a reply; empty on success.
pub fn error_of(reply: &Value) -> &str {
    reply["__type"].as_str().map_or("", |kind| kind.split_once('#').unwrap().1)
}

/// The items of every page of a Scan or Query.
pub async fn all_pages(node: &TestNode, operation: &str, mut request: Value) -> Vec<Value> {
    let mut items = Vec::new();
    loop {
        let page = call(node, operation, request.clone()).await;
        assert_eq!(error_of(&page), "", "{page}");
        items.extend_from_slice(page["Items"].as_array().unwrap());
        match page.get("LastEvaluatedKey") {
            Some(key) => request["ExclusiveStartKey"] = key.clone(),
            None => return items,
        }
    }
}

/// One node with the table that `increment` writes to.
pub async fn one_node() -> (TestCluster, TestNode) {
    let cluster = TestCluster::builder().nodes(1).table("items", "id").start().await.unwrap();
    let node = cluster.node(0);
    (cluster, node)
}

pub fn increment() -> Request<Bytes> {
    let update = json!({
        "TableName": "items",
        "Key": {"id": {"S": "counter"}},
        "UpdateExpression": "ADD n :one",
        "ExpressionAttributeValues": {":one": {"N": "1"}},
    });
    post("UpdateItem", &update)
}

pub fn counter(cluster: &TestCluster) -> u64 {
    let item = cluster.item("items", &json!({"id": {"S": "counter"}}));
    item.map_or(0, |item| item["n"]["N"].as_str().unwrap().parse().unwrap())
}
