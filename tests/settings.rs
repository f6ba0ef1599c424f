//! Settings as data.

mod common;

use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, Balancer, Channel, Client, Config, Error};
use common::{Op, RawReply, RawServer, TABLE, assert_mentions, string};
use serde_json::json;

const FILE: &str = r#"
seeds = ["10.0.0.1", "10.0.0.2"]
deadline = "1.5 s"
secret_access_key = "hunter2"

[retry]
max_attempts = 3
"#;

fn from_bytes(name: &str, bytes: &[u8]) -> Result<Config, Error> {
    let path = format!("{}/{name}-{}.toml", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    std::fs::write(&path, bytes).unwrap();
    Config::from_file(path)
}

fn of(settings: serde_json::Value) -> Config {
    serde_json::from_value(settings).unwrap()
}

#[test]
fn a_file_gives_the_same_settings_however_it_was_saved() {
    let (plain, windows) = (
        from_bytes("saved", FILE.as_bytes()).unwrap(),
        format!("\u{feff}{}", FILE.replace('\n', "\r\n")),
    );
    assert_eq!(plain.get("retry.max_attempts").unwrap(), Some(3u32));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16, FILE.replace("= 3", "= \"3\"").as_bytes()] {
        assert_eq!(from_bytes("saved", bytes).unwrap(), plain);
    }
}

#[test]
fn a_mistake_is_named_and_no_secret_is_shown() {
    for (wrong, right, words) in [
        ("max_atempts", "max_attempts", ["`retry.max_atempts`", "`retry.max_attempts`"]),
        ("15", "\"1.5 s\"", ["`deadline`", "unit"]),
        ("hunter2\"", "\"hunter2\"", ["mistake", "line 4"]),
    ] {
        let error = from_bytes("mistake", FILE.replace(right, wrong).as_bytes()).unwrap_err();
        assert!(!format!("{error:?}").contains("hunter2"));
        assert_mentions(error, &words);
    }
    let config = from_bytes("shown", FILE.as_bytes()).unwrap();
    assert!(!format!("{config:?} {}", json!(config)).contains("hunter2"));
}

#[tokio::test]
async fn a_setting_that_is_invalid_or_would_do_nothing_is_refused_at_the_start() {
    let cluster = |settings| {
        Alternator::builder().seed("127.0.0.1:1").config(of(settings)).connect_lazy().unwrap_err()
    };
    assert_mentions(cluster(json!({"key_header": "a"})), &["`key_header`", "no effect"]);
    assert_mentions(cluster(json!({"retry": {"max_attempts": 0}})), &["`retry.max_attempts`"]);
    assert_mentions(cluster(json!({"access_key_id": "a"})), &["`secret_access_key`"]);
    let balancer = Balancer::builder(Vec::new()).config(of(json!({"deadline": "1s"})));
    assert_mentions(balancer.connect_lazy().unwrap_err(), &["`deadline`"]);
    let channel = Channel::builder(Vec::new()).config(of(json!({"reads": ["Range"]})));
    assert_mentions(channel.connect_lazy().unwrap_err(), &["`reads`"]);
}

#[tokio::test]
async fn settings_reach_a_cluster() {
    let nodes = TestCluster::builder().rack("dc", "a", 2).rack("dc", "b", 1).table(TABLE, "id");
    let nodes = nodes.credentials("app", "secret").start().await.unwrap();
    let config = of(
        json!({"seed": nodes.seed(), "rack": "b", "access-key-id": "app", "SecretAccessKey": "secret"}),
    );
    let cluster = Alternator::builder().config(config).connect().await.unwrap();
    common::eventually(async || cluster.stats().nodes.iter().any(|node| node.rack.is_some())).await;
    Op::put(&string("ada")).call(&cluster).await.unwrap();
    assert_eq!(nodes.requests(), [0, 0, 1]);
}

#[tokio::test]
async fn settings_reach_a_fleet() {
    let server = RawServer::always(RawReply::new(500, &[], "")).await;
    let config = of(json!({
        "nodes": server.url(), "strategy": "cache-aware", "host": "shop.example", "base_path": "/v2",
        "default_headers": {"accept": "a, b"}, "retry.max_attempts": "2", "health": "off",
    }));
    let client =
        Client::builder(config.discovery().unwrap()).config(config).connect().await.unwrap();
    client.send(http::Request::get("/items").body("").unwrap()).await.unwrap();
    let requests = server.requests();
    let first = (&*requests[0].target, requests[0].header("host"), requests[0].header("accept"));
    assert_eq!((requests.len(), first), (2, ("/v2/items", Some("shop.example"), Some("a, b"))));
}
