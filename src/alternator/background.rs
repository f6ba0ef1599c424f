//! The balancer's own requests, with which it learns about tables.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::classifier::{DynamoRequest, refusal_in};
use super::origin::Origin;
use super::pipeline::Pipeline;
use super::routing::Source;
use crate::call::RequestOptions;
use crate::endpoint::Endpoint;
use crate::error::Error;

impl Source for Arc<Pipeline> {
    async fn call(
        &self,
        operation: &str,
        request: &Value,
        node: &mut Option<Endpoint>,
    ) -> Result<Bytes, Error> {
        let parsed = DynamoRequest::new(operation, request.to_string().into());
        let mut job = parsed.job(operation, RequestOptions::new().long_running())?;
        job.only_on = node.as_ref();
        let reply = self.send(&mut job, Origin::Background).await?;
        *node = Some(reply.delivery.endpoint().clone());
        refusal_in(&reply).map_or(Ok(reply.body), Err)
    }

    fn members(&self) -> Vec<Endpoint> {
        self.core.membership().nodes()
    }

    fn next_change(&self) -> impl Future<Output = bool> + Send {
        let mut membership = self.core.membership();
        async move { membership.changed().await.is_some() }
    }
}
