//! A table of a cluster, whatever its items' type.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use crate::alternator::handle::{Alternator, parse_json};
use crate::call::RequestOptions;
use crate::error::{Error, ErrorKind, ServiceError};

pub(super) struct Target {
    pub(super) cluster: Alternator,
    pub(super) name: String,
    key_names: OnceCell<Vec<String>>,
}

impl Target {
    pub(super) fn new(cluster: Alternator, name: String) -> Arc<Self> {
        Arc::new(Self { cluster, name, key_names: OnceCell::new() })
    }

    pub(super) async fn call<R: DeserializeOwned>(
        &self,
        operation: &str,
        body: Vec<u8>,
        options: RequestOptions,
    ) -> Result<R, Error> {
        self.call_and_parse(operation, body, options, parse_json).await
    }

    pub(super) async fn call_and_parse<R>(
        &self,
        operation: &str,
        body: Vec<u8>,
        options: RequestOptions,
        parse: impl FnOnce(&[u8]) -> serde_json::Result<R>,
    ) -> Result<R, Error> {
        let result = self.cluster.call_json(operation, body, options, parse).await;
        result.map(|(reply, _)| reply).map_err(|error| {
            match error.service_error().map(ServiceError::code) {
                Some("ConditionalCheckFailedException") => {
                    error.with_kind(ErrorKind::ConditionFailed)
                }
                _ => error,
            }
        })
    }

    /// The names of the key's attributes, which are asked for once.
    pub(super) async fn key_names(&self, options: RequestOptions) -> Result<&[String], Error> {
        let describe = async || {
            let request = json!({"TableName": self.name});
            let reply: Value = self.cluster.call_with("DescribeTable", &request, options).await?;
            let parts = reply["Table"]["KeySchema"].as_array().into_iter().flatten();
            let names: Vec<_> = parts
                .filter_map(|part| part["AttributeName"].as_str())
                .map(str::to_owned)
                .collect();
            let unknown = || Error::new(ErrorKind::InvalidResponse, "DescribeTable names no key");
            (!names.is_empty()).then_some(names).ok_or_else(unknown)
        };
        self.key_names.get_or_try_init(describe).await.map(Vec::as_slice)
    }
}
