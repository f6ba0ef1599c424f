//! The few fields of etcd's gRPC API that the tests use, over any channel.

use std::time::Duration;

use tonic::client::{Grpc, GrpcService};
use tonic::codegen::{Body, Bytes, StdError};
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

pub const RANGE: &str = "/etcdserverpb.KV/Range";
pub const WATCH: &str = "/etcdserverpb.Watch/Watch";
/// Well above an election, during which no member answers. One can take 4 s on a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// A put, a range and a new watch all begin with a key, and then a value or the range's end.
#[derive(Clone, prost::Message)]
struct Pair {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    second: String,
}

#[derive(Clone, prost::Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    entries: Vec<Entry>,
}

#[derive(Clone, prost::Message)]
pub struct Entry {
    #[prost(string, tag = "1")]
    pub key: String,
    /// How often the key has been put.
    #[prost(int64, tag = "4")]
    pub version: i64,
}

#[derive(Clone, prost::Message)]
struct WatchRequest {
    #[prost(message, optional, tag = "1")]
    create: Option<Pair>,
}

#[derive(Clone, prost::Message)]
pub struct WatchResponse {
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<()>,
}

#[derive(Clone)]
pub struct Etcd<T>(pub T);

impl<T> Etcd<T>
where
    T: GrpcService<
            tonic::body::Body,
            ResponseBody: Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
        > + Clone,
{
    async fn ready(&self) -> Result<Grpc<T>, Status> {
        let mut grpc = Grpc::new(self.0.clone());
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc)
    }

    async fn unary<R: prost::Message + Default + 'static>(
        &self,
        path: &'static str,
        key: &str,
        second: &str,
    ) -> Result<R, Status> {
        let mut request = Request::new(Pair { key: key.to_owned(), second: second.to_owned() });
        request.set_timeout(TIMEOUT);
        let call = async {
            self.ready().await?.unary(request, path.parse().unwrap(), ProstCodec::default()).await
        };
        let response = tokio::time::timeout(2 * TIMEOUT, call).await;
        Ok(response
            .map_err(|_| Status::deadline_exceeded("the channel ignored the timeout"))??
            .into_inner())
    }

    pub async fn put(&self, key: &str) -> Result<(), Status> {
        self.unary("/etcdserverpb.KV/Put", key, "value").await
    }

    /// A linearizable read, which needs a leader.
    pub async fn range(&self, start: &str, end: &str) -> Result<Vec<Entry>, Status> {
        Ok(self.unary::<RangeResponse>(RANGE, start, end).await?.entries)
    }

    pub async fn watch(&self, key: &str) -> Streaming<WatchResponse> {
        use futures_util::stream::{self, StreamExt};
        let create =
            WatchRequest { create: Some(Pair { key: key.to_owned(), second: String::new() }) };
        let requests = Request::new(stream::iter([create]).chain(stream::pending()));
        let mut grpc = self.ready().await.unwrap();
        grpc.streaming(requests, WATCH.parse().unwrap(), ProstCodec::default())
            .await
            .unwrap()
            .into_inner()
    }
}
