//! A `dynoxide` server on loopback, to which the nodes forward.

use std::io;
use std::panic::AssertUnwindSafe;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::forward;
use super::protocol::Protocol;
use crate::testing::error::invalid_input;

/// The store wants a signature but does not check it. The nodes have checked the caller's.
const ANY_SIGNATURE: &str = "AWS4-HMAC-SHA256 Credential=test/20200101/us-east-1/dynamodb/aws4_request, \
                             SignedHeaders=host;x-amz-date, Signature=0";

impl Protocol {
    /// The store stops when these settings are dropped.
    pub async fn start_full_store(&mut self, tables: &[Value]) -> io::Result<()> {
        if self.upstream.is_some() {
            return Err(invalid_input("`full_store` and `forward_to` contradict each other"));
        }
        let database = dynoxide::Database::memory().map_err(io::Error::other)?;
        let (listener, (running, stopped)) =
            (TcpListener::bind("127.0.0.1:0").await?, oneshot::channel());
        let url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(dynoxide::server::serve_with_shutdown(listener, database, async {
            _ = stopped.await
        }));
        for table in tables {
            let mut table = table.clone();
            if let Some(table) =
                table.as_object_mut().filter(|it| !it.contains_key("ProvisionedThroughput"))
            {
                table.entry("BillingMode").or_insert("PAY_PER_REQUEST".into());
            }
            let target = HeaderValue::from_static("DynamoDB_20120810.CreateTable");
            let headers = adapted(HeaderMap::from_iter([(
                http::HeaderName::from_static("x-amz-target"),
                target,
            )]));
            let response = forward::send(&url, headers, Bytes::from(table.to_string()))
                .await
                .map_err(io::Error::other)?;
            if !response.status().is_success() {
                return Err(invalid_input(String::from_utf8_lossy(response.body())));
            }
        }
        (self.upstream, self.full_store) = (Some(url), Some(AssertUnwindSafe(running)));
        Ok(())
    }
}

/// Adds the headers that DynamoDB insists on, and Alternator does not.
pub(super) fn adapted(mut headers: HeaderMap) -> HeaderMap {
    let added = [
        ("authorization", ANY_SIGNATURE),
        ("x-amz-date", "20200101T000000Z"),
        ("content-type", "application/x-amz-json-1.0"),
        ("host", "localhost"),
    ];
    for (name, value) in added {
        headers.insert(name, HeaderValue::from_static(value));
    }
    headers.remove(http::header::ACCEPT_ENCODING);
    headers
}
