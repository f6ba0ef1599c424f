//! DynamoDB clients, which build a GetItem and parse its reply.
//!
//! This package does not depend on `aws-config`, where the SDK's default credential chain and its
//! metadata client live. A client here has the dummy key or none.

use std::time::Duration;

use alternator_driver::{AlternatorBuilder, AlternatorClient, AlternatorConfig};
use alternator_lb::{Alternator, Endpoint};
use anyhow::{Result, ensure};
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;
use aws_sdk_dynamodb::config::{BehaviorVersion, Credentials, Region, SharedHttpClient};
use aws_sdk_dynamodb::operation::get_item::GetItemOutput;
use aws_sdk_dynamodb::operation::get_item::builders::GetItemFluentBuilder;
use aws_sdk_dynamodb::types::AttributeValue;
use aws_smithy_http_client::tls::rustls_provider::CryptoMode;
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Worker;
use crate::workload::{ACCESS_KEY_ID, Item, KEY, REGION, SECRET, TABLE};

/// `Alternator::call` with JSON trees, which are as dynamic as the SDK's maps.
#[derive(Clone)]
pub struct Reads(pub Alternator);

impl Worker for Reads {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let request = json!({"TableName": TABLE, "Key": {KEY: {"S": item.key}}});
        let reply: Value = self.0.call("GetItem", &request).await?;
        ensure!(reply["Item"][KEY]["S"] == item.key, "wrong reply: {reply}");
        Ok(())
    }
}

/// `Alternator::call` with structs.
#[derive(Clone)]
pub struct TypedReads(pub Alternator);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Attribute<T> {
    S(T),
    N(T),
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct GetItem<'a> {
    table_name: &'a str,
    key: Key<'a>,
}

#[derive(Serialize)]
struct Key<'a> {
    id: Attribute<&'a str>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Found {
    item: User,
}

#[derive(Debug, Deserialize)]
pub struct User {
    id: Attribute<String>,
    email: Attribute<String>,
    visits: Attribute<String>,
}

impl User {
    pub fn has_key(&self, key: &str) -> bool {
        use Attribute::{N, S};
        matches!(self, Self { id: S(id), email: S(_), visits: N(_) } if id == key)
    }
}

impl Worker for TypedReads {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        let request = GetItem { table_name: TABLE, key: Key { id: Attribute::S(&item.key) } };
        let Found { item: user } = self.0.call("GetItem", &request).await?;
        ensure!(user.has_key(&item.key), "wrong reply: {user:?}");
        Ok(())
    }
}

impl Worker for aws_sdk_dynamodb::Client {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        check(item, &read_item(self.get_item(), TABLE, KEY, &item.key).await?)
    }
}

impl Worker for AlternatorClient {
    async fn request(&mut self, item: &'static Item) -> Result<()> {
        check(item, &read_item(self.get_item(), TABLE, KEY, &item.key).await?)
    }
}

pub async fn read_item(
    request: GetItemFluentBuilder,
    table: &str,
    attribute: &str,
    key: &str,
) -> Result<GetItemOutput> {
    let key = AttributeValue::S(key.to_owned());
    Ok(request.table_name(table).key(attribute, key).send().await?)
}

fn check(item: &Item, reply: &GetItemOutput) -> Result<()> {
    let key = reply.item().and_then(|found| found.get(KEY)?.as_s().ok());
    ensure!(key == Some(&item.key), "wrong reply: {reply:?}");
    Ok(())
}

/// With its defaults, but for trusting `authority`.
pub fn official_client(
    seed: &str,
    is_signed: bool,
    authority: Option<&str>,
) -> Result<AlternatorClient> {
    Ok(AlternatorClient::try_from_conf(official_config(seed, is_signed, authority)?.build())?)
}

/// Signed, and with a limit on each attempt, after which its SDK tries another node.
pub fn official_client_with_timeout(seed: &str, limit: Duration) -> Result<AlternatorClient> {
    let timeouts = TimeoutConfig::builder().operation_attempt_timeout(limit).build();
    let config = official_config(seed, true, None)?.timeout_config(timeouts);
    Ok(AlternatorClient::try_from_conf(config.build())?)
}

fn official_config(
    seed: &str,
    is_signed: bool,
    authority: Option<&str>,
) -> Result<AlternatorBuilder> {
    let seed: Endpoint = seed.parse()?;
    let mut config = AlternatorConfig::builder()
        .scheme(seed.scheme())
        .seed_hosts([seed.host()])
        .port(seed.port());
    config =
        if is_signed { config.credentials_provider(credentials()) } else { config.allow_no_auth() };
    if let Some(authority) = authority {
        config = config.http_client(trusting(authority)?);
    }
    Ok(config)
}

/// With its defaults, but for trusting `authority`.
pub fn plain_sdk(
    url: &str,
    is_signed: bool,
    authority: Option<&str>,
) -> Result<aws_sdk_dynamodb::Client> {
    let mut config = aws_sdk_dynamodb::Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::from_static(REGION))
        .endpoint_url(url);
    config =
        if is_signed { config.credentials_provider(credentials()) } else { config.allow_no_auth() };
    if let Some(authority) = authority {
        config = config.http_client(trusting(authority)?);
    }
    Ok(aws_sdk_dynamodb::Client::from_conf(config.build()))
}

fn credentials() -> Credentials {
    Credentials::new(ACCESS_KEY_ID, SECRET, None, None, "benchmark")
}

fn trusting(authority: &str) -> Result<SharedHttpClient> {
    let roots = TrustStore::empty().with_pem_certificate(authority);
    Ok(aws_smithy_http_client::Builder::new()
        .tls_provider(Provider::Rustls(CryptoMode::AwsLc))
        .tls_context(TlsContext::builder().with_trust_store(roots).build()?)
        .build_https())
}
