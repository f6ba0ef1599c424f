//! Signing, TLS and compression, each by its effect on what the server receives.

#[path = "../common/mod.rs"]
mod common;

mod authority;
mod compression;
mod headers;
mod rotation;
mod secrets;
mod signing;
mod tls;

use alternator_lb::testing::{DataRequest, TestCluster, TestClusterBuilder};
use alternator_lb::{Alternator, AlternatorBuilder, Credentials, ErrorKind};
use aws_sdk_dynamodb::config::{self, BehaviorVersion};
use serde_json::{Value, json};

use common::{Op, TABLE, Way, assert_mentions, string};

const ROLE: &str = "app";
const SECRET: &str = "$6$salt$not/a/real/hash";

fn three_nodes() -> TestClusterBuilder {
    TestCluster::builder().nodes(3).table(TABLE, "id")
}

/// A cluster that checks signatures.
async fn guarded() -> TestCluster {
    three_nodes().credentials(ROLE, SECRET).start().await.unwrap()
}

fn signed(cluster: &TestCluster) -> AlternatorBuilder {
    common::seeded(cluster).credentials(Credentials::new(ROLE, SECRET))
}

/// An SDK client that signs for itself.
fn sdk_with_key(alternator: &Alternator, secret: &str) -> Way {
    let own = config::Builder::new()
        .behavior_version(BehaviorVersion::latest())
        .credentials_provider(config::Credentials::new(ROLE, secret, None, None, "test"));
    Way::Sdk(aws_sdk_dynamodb::Client::from_conf(alternator.sdk_config(own).build()))
}

/// The ways in for which the balancer signs, and one that comes signed.
fn all_signers(alternator: &Alternator) -> Vec<Way> {
    let mut ways = Way::all(alternator);
    ways.push(sdk_with_key(alternator, SECRET));
    ways
}

fn get() -> Op {
    Op::get(&string("ada"))
}

/// The item that [`get`] reads, with about `bytes` of text.
fn item(bytes: usize) -> Value {
    let mut random = fastrand::Rng::with_seed(1);
    let word = |_| random.choice(["red ", "tan ", "sky ", "ash ", "jet "]).unwrap();
    let text: String = (0..bytes / 4).map(word).collect();
    json!({"id": string("ada"), "text": string(text)})
}

fn put(bytes: usize) -> Op {
    Op::put(&Value::Null).with("Item", item(bytes))
}

fn header<'a>(request: &'a DataRequest, name: &str) -> Option<&'a str> {
    Some(request.headers().get(name)?.to_str().unwrap())
}

/// Outside a runtime, so that a builder which is wrongly accepted still dials nothing.
#[track_caller]
fn assert_refused(builder: AlternatorBuilder, setting: &str) {
    let error = builder.connect_lazy().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert_mentions(error, &[&format!("setting `{setting}`")]);
}
