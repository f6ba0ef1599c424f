//! The balancer's own requests, with which it learns about tables.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::courier::{Courier, Sender};
use super::dialect::{Intent, refusal_in};
use super::routing::Source;
use crate::endpoint::Endpoint;
use crate::error::Error;

impl Source for Arc<Courier> {
    async fn call(
        &self,
        operation: &str,
        request: &Value,
        node: &mut Option<Endpoint>,
    ) -> Result<Bytes, Error> {
        let intent = Intent::new(operation, request.to_string().into());
        let mut job = intent.job(operation)?;
        job.options = job.options.long_running();
        job.only_on = node.as_ref();
        let reply = self.deliver(&mut job, Sender::Background).await?;
        *node = Some(reply.delivery.endpoint().clone());
        refusal_in(&reply).map_or(Ok(reply.body), Err)
    }

    fn members(&self) -> Vec<Endpoint> {
        self.dispatcher.engine.membership().nodes()
    }

    fn next_change(&self) -> impl Future<Output = bool> + Send {
        let mut membership = self.dispatcher.engine.membership();
        async move { membership.changed().await.is_some() }
    }
}
