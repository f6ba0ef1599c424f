//! A table of a cluster, whatever its items' type.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::alternator::handle::{Alternator, parse_json};
use crate::call::RequestOptions;
use crate::error::{Error, ErrorKind, ServiceError};

pub(super) type KeyNames = Arc<[String]>;

pub(super) struct Target {
    pub(super) cluster: Alternator,
    pub(super) name: String,
    key_names: Mutex<Option<KeyNames>>,
}

impl Target {
    pub(super) fn new(cluster: Alternator, name: String) -> Arc<Self> {
        Arc::new(Self { cluster, name, key_names: Mutex::new(None) })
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
    pub(super) async fn key_names(&self, options: RequestOptions) -> Result<KeyNames, Error> {
        let known = self.key_names.lock().clone();
        match known {
            Some(names) => Ok(names),
            None => self.describe_key(options).await,
        }
    }

    /// Fails if the table has been made anew with another key than `names`.
    pub(super) async fn confirm_key(
        &self,
        names: &KeyNames,
        options: RequestOptions,
    ) -> Result<(), Error> {
        let message = "the table's key has changed, and nothing was sent; send the batch again";
        let is_same = self.describe_key(options).await? == *names;
        is_same.ok_or_else(|| Error::new(ErrorKind::InvalidRequest, message))
    }

    async fn describe_key(&self, options: RequestOptions) -> Result<KeyNames, Error> {
        let request = json!({"TableName": self.name});
        let reply: Value = self.cluster.call_with("DescribeTable", &request, options).await?;
        let parts = reply["Table"]["KeySchema"].as_array().into_iter().flatten();
        let names: KeyNames =
            parts.filter_map(|part| part["AttributeName"].as_str()).map(str::to_owned).collect();
        if names.is_empty() {
            return Err(Error::new(ErrorKind::InvalidResponse, "DescribeTable names no key"));
        }
        Ok(Arc::clone(self.key_names.lock().insert(names)))
    }
}
