//! The proxy's settings, its admin port, and what it allows its callers.

use alternator_lb::testing::TestCluster;
use alternator_lb::{Alternator, Credentials, Tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::authority::Authority;
use crate::common::{Op, TABLE, assert_mentions, eventually, string};
use crate::process::{Proxy, command, get, run, save, text};

const KEY: &str = "--access-key-id app --secret-access-key secret";

async fn guarded() -> TestCluster {
    TestCluster::builder()
        .nodes(2)
        .table(TABLE, "id")
        .credentials("app", "secret")
        .start()
        .await
        .unwrap()
}

fn read() -> Op {
    Op::get(&string("ada"))
}

#[tokio::test]
async fn it_starts_before_its_cluster_and_reports_on_its_admin_port() {
    let nodes = TestCluster::builder().nodes(1).table(TABLE, "id").start().await.unwrap();
    nodes.node(0).kill().await;
    let proxy = Proxy::start(&format!("--seed {}", nodes.seed())).await;
    assert_eq!((proxy.admin("/healthz").await.0, proxy.admin("/readyz").await.0), (200, 503));
    nodes.node(0).restart().await.unwrap();
    eventually(async || proxy.admin("/readyz").await.0 == 200).await;

    assert_eq!(proxy.send(read().request()).await.status(), 200);
    let stats: serde_json::Value = serde_json::from_str(&proxy.admin("/stats").await.1).unwrap();
    assert_eq!(stats["nodes"][0]["endpoint"], nodes.seed());
    assert_mentions(
        proxy.admin("/metrics").await.1,
        &[
            r#"alternator_lb_calls_total{balancer="default",operation="GetItem",outcome="ok"} 1"#,
            "alternator_lb_call_duration_seconds_bucket",
        ],
    );
}

#[tokio::test]
async fn flags_override_variables_and_variables_the_file() {
    let nodes = TestCluster::builder().nodes(1).table(TABLE, "id").start().await.unwrap();
    let file = save(
        "proxy.toml",
        "listen = 'nowhere'\nadmin = '127.0.0.1:0'\nseeds = 'nowhere.invalid'\nuser_agent = 'file'\n",
    );
    let mut command = command("proxy --listen 127.0.0.1:0");
    command.env("ALTERNATOR_CONFIG", file).env("TOKIO_WORKER_THREADS", "");
    command.env("ALTERNATOR_LISTEN", "nowhere").env("ALTERNATOR_SEED", nodes.seed());
    let (proxy, tap) = (Proxy::of(command).await, crate::common::Tap::on(&nodes));
    let mut request = read().request();
    for (name, value) in
        [("connection", "x-private"), ("x-private", "1"), ("keep-alive", "5"), ("te", "trailers")]
    {
        request.headers_mut().insert(name, value.parse().unwrap());
    }
    proxy.send(request).await;
    let headers = tap.all("GetItem")[0].headers().clone();
    assert_eq!(headers["user-agent"], "file");
    assert!(
        ["connection", "x-private", "keep-alive", "te"]
            .iter()
            .all(|name| !headers.contains_key(*name))
    );
}

#[tokio::test]
async fn mistakes_stop_the_start() {
    for (flags, cause) in [
        ("", "--seed"),
        ("--seed 127.0.0.1:1 --deadline 5", "`deadline`"),
        ("--seed 127.0.0.1:1 --nodes 127.0.0.1:1", "`nodes`"),
        ("--nodes 127.0.0.1:1 --kubeconfig missing", "`kubernetes.service`"),
        ("--kubernetes-service products --kubeconfig missing", "`kube"),
        ("--nodes 127.0.0.1:1 --admin localhost", "`admin` must be a host and a port"),
        ("--nodes 127.0.0.1:1 --key-segment 1 --strategy least-loaded", "`key_segment` needs"),
        ("--seed 127.0.0.1:1 --track-hot-partitions", "no effect"),
        ("--seed 127.0.0.1:1 --sign-for-callers", "`access_key_id`"),
        (&format!("--seed 127.0.0.1:1 {KEY} --listen 0.0.0.0:0"), "--allow-remote-callers"),
    ] {
        let (succeeded, output) = run(&format!("proxy {flags}")).await;
        assert!(!succeeded && output.contains(cause), "{flags}: {output}");
    }
}

#[tokio::test]
async fn a_proxy_with_a_key_answers_probes_and_signs_for_callers_only_when_told_to() {
    let nodes = guarded().await;
    let proxy = Proxy::start(&format!("--seed {} {KEY}", nodes.seed())).await;
    assert_mentions(text(&proxy.send(read().request()).await), &["MissingAuthenticationToken"]);
    assert_eq!(proxy.send(get("/")).await.status(), 200);
    assert_eq!(
        proxy.send(http::Request::options("*").body(String::new()).unwrap()).await.status(),
        200
    );

    let proxy = Proxy::start(&format!("--seed {} {KEY} --sign-for-callers", nodes.seed())).await;
    let balancing =
        Alternator::builder().seed(&proxy.address).credentials(Credentials::new("any", "key"));
    let balancing = balancing.connect().await.unwrap();
    read().call(&balancing).await.unwrap();
    assert_eq!(
        balancing.membership().nodes(),
        [format!("http://{}", proxy.address).parse().unwrap()]
    );
}

#[tokio::test]
async fn tls_works_on_both_sides() {
    let authority = Authority::named("ours");
    let ((node_chain, node_key), (chain, key)) =
        (authority.issue("db.test"), authority.issue("127.0.0.1"));
    let nodes = TestCluster::builder()
        .nodes(2)
        .table(TABLE, "id")
        .tls(node_chain, node_key)
        .start()
        .await
        .unwrap();
    let [ca, chain, key] = [("ca", authority.pem()), ("chain", chain), ("key", key)]
        .map(|(name, text)| save(name, &text));
    let flags = format!(
        "--seed {} --ca {ca} --server-name db.test --listener-certificate-file {chain} --listener-key-file {key}",
        nodes.seed()
    );
    let proxy = Proxy::start(&flags).await;
    let client = Alternator::builder()
        .seed(format!("https://{}", proxy.address))
        .tls(Tls::new().ca_file(ca));
    read().call(&client.connect().await.unwrap()).await.unwrap();
}

#[tokio::test]
async fn slow_idle_and_oversized_callers_meet_their_limits() {
    let nodes = guarded().await;
    let limits = "--caller-idle-timeout 1s --caller-body-timeout 100ms --max-request-bytes 4 --max-callers 1";
    let proxy = Proxy::start(&format!("--seed {} {limits}", nodes.seed())).await;
    let head = "POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\ncontent-length:";
    for (sent, status) in [
        (String::new(), ""),
        ("POST / HT".to_owned(), ""),
        (format!("{head} 4\r\n\r\n12"), "408"),
        (format!("{head} 5\r\n\r\n12345"), "413"),
    ] {
        let (mut stream, mut reply) =
            (tokio::net::TcpStream::connect(&proxy.address).await.unwrap(), String::new());
        stream.write_all(sent.as_bytes()).await.unwrap();
        stream.read_to_string(&mut reply).await.unwrap();
        assert_eq!(reply.split(' ').nth(1).unwrap_or_default(), status);
    }
    assert_eq!(nodes.counts().requests(), 0);
}
