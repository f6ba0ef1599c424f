//! One TLS configuration, for discovery and for requests.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::{env, fs};

use alternator_lb::{Client, Tls};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::authority::Authority;
use crate::common::*;
use crate::*;

const NAME: &str = "alternator.test";

/// Nodes whose certificate has a name, and none of their addresses.
fn named_nodes(authority: &Authority) -> TestClusterBuilder {
    let (certificate, key) = authority.issue(NAME);
    three_nodes().tls(certificate, key)
}

async fn addressed_nodes(authority: &Authority) -> TestCluster {
    let (certificate, key) = authority.issue("127.0.0.1");
    three_nodes().localhost_only().tls(certificate, key).start().await.unwrap()
}

fn trusting(authority: &Authority) -> Tls {
    Tls::new().ca_pem(authority.pem()).server_name(NAME)
}

fn ready_made(authority: &Authority) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.pem().as_bytes()).unwrap()).unwrap();
    #[allow(deprecated, reason = "loopback needs no post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    builder.unwrap().with_root_certificates(roots).with_no_client_auth()
}

fn scratch_file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id()))
}

/// Discovery finds every node, and each way in reaches each of them.
async fn assert_works(cluster: &TestCluster, tls: Tls) -> Alternator {
    let alternator = seeded(cluster).tls(tls).connect().await.unwrap();
    let tap = Tap::on(cluster);
    for way in Way::all(&alternator) {
        eventually(async || tap.nodes(&way, &get(), 3).await == [0, 1, 2]).await;
    }
    alternator
}

/// Neither discovery nor a request gets through.
async fn assert_fails(cluster: &TestCluster, tls: Tls, cause: &str) {
    let builder = seeded(cluster).tls(tls);
    assert_mentions(builder.clone().connect().await.unwrap_err(), &[&cluster.seed(), cause]);
    let fixed = builder.without_discovery().connect().await.unwrap();
    assert_mentions(get().call(&fixed).await.unwrap_err(), &[&cluster.seed(), cause]);
    assert_eq!((cluster.counts().polls(), cluster.counts().requests()), (0, 0));
}

#[tokio::test]
async fn a_private_authority_serves_discovery_and_requests() {
    let (ours, other) = (Authority::named("ours"), Authority::named("other"));
    let cluster = addressed_nodes(&ours).await;
    assert_fails(&cluster, Tls::new().ca_pem(other.pem()), "UnknownIssuer").await;
    let from_a_windows_file = format!("\u{feff}{}", ours.pem().replace('\n', "\r\n"));
    assert_works(&cluster, Tls::new().ca_pem(from_a_windows_file).ca_pem(other.pem())).await;
    assert_works(&cluster, Tls::new().ca_pem(other.pem() + &ours.pem())).await;
}

#[tokio::test]
async fn a_server_name_stands_in_for_addresses_and_is_still_verified() {
    let authority = Authority::named("ours");
    let cluster = named_nodes(&authority).start().await.unwrap();
    let by_address = Tls::new().ca_pem(authority.pem());
    assert_fails(&cluster, by_address.clone(), "not valid for name").await;
    assert_fails(&cluster, by_address.server_name("other.test"), "not valid for name").await;
    assert_fails(&cluster, trusting(&Authority::named("other")), "UnknownIssuer").await;
    assert_works(&cluster, trusting(&authority)).await;
}

#[tokio::test]
async fn a_client_certificate_is_presented() {
    let (servers, clients) = (Authority::named("servers"), Authority::named("clients"));
    let cluster = named_nodes(&servers).require_client_certificate(clients.pem());
    let cluster = cluster.start().await.unwrap();
    let presenting = |issuer: &Authority| {
        let (certificate, key) = issuer.issue(ROLE);
        trusting(&servers).client_certificate_pem(certificate, key)
    };
    // The server's alert races with its close, so the wording of these errors varies.
    assert_fails(&cluster, trusting(&servers), "").await;
    assert_fails(&cluster, presenting(&servers), "").await;
    assert_works(&cluster, presenting(&clients)).await;
}

#[tokio::test]
async fn sessions_resume_on_every_node_unless_that_is_switched_off() {
    let authority = Authority::named("ours");
    let tls = trusting(&authority);
    for (tls, resumes) in [(tls.clone(), true), (tls.session_resumption(false), false)] {
        let cluster = named_nodes(&authority).start().await.unwrap();
        let alternator = assert_works(&cluster, tls).await;
        for node in cluster.nodes() {
            node.close_idle_connections().await;
            node.reset_counts();
        }
        eventually(async || {
            get().call(&alternator).await.is_ok() && !cluster.requests().contains(&0)
        })
        .await;
        for node in cluster.nodes() {
            assert_eq!(node.counts().resumed_handshakes() > 0, resumes, "{node:?}");
        }
    }
}

#[tokio::test]
async fn the_key_log_gets_the_secrets_of_each_connection() {
    let authority = Authority::named("ours");
    let cluster = named_nodes(&authority).start().await.unwrap();
    let path = scratch_file("key-log");
    assert_works(&cluster, trusting(&authority).key_log_file(&path)).await;
    let log = fs::read_to_string(&path).unwrap();
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o077, 0);
    fs::remove_file(path).unwrap();

    let sessions = log.lines().filter_map(|line| line.strip_prefix("CLIENT_TRAFFIC_SECRET_0 "));
    let sessions: Vec<_> = sessions.map(|rest| rest.split_once(' ').unwrap()).collect();
    assert!(sessions.len() >= 4, "one for discovery, and one for each node");
    for (client_random, secret) in sessions {
        assert!(client_random.len() == 64 && secret.bytes().all(|byte| byte.is_ascii_hexdigit()));
    }
}

#[tokio::test]
async fn a_ready_made_configuration_is_used() {
    let authority = Authority::named("ours");
    let cluster = named_nodes(&authority).start().await.unwrap();
    let from = |authority| Tls::from_rustls(ready_made(authority)).server_name(NAME);
    let other = Authority::named("other");
    assert_fails(&cluster, from(&other), "UnknownIssuer").await;
    assert_works(&cluster, from(&authority)).await;
}

#[tokio::test]
async fn verification_can_be_skipped() {
    let cluster = named_nodes(&Authority::named("unknown")).start().await.unwrap();
    assert_works(&cluster, Tls::new().danger_skip_verification()).await;
    assert_works(&cluster, Tls::new().system_roots(false).danger_skip_verification()).await;
}

#[tokio::test]
async fn a_plain_client_takes_the_same_settings() {
    let authority = Authority::named("ours");
    let cluster = named_nodes(&authority).start().await.unwrap();
    let builder = Client::builder(endpoints(&cluster)).tls(trusting(&authority));
    let response = builder.connect().await.unwrap().send(get().request()).await.unwrap();
    assert_eq!(response.status(), 200);
}

/// The system's roots come from the environment, so the checks run in a child process.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_systems_roots_are_trusted_unless_an_authority_is_given() {
    const SEED: &str = "ALTERNATOR_LB_TEST_TLS_SEED";
    if let Ok(seed) = env::var(SEED) {
        let builder = Alternator::builder().seed(seed);
        let other = Tls::new().ca_pem(Authority::named("other").pem());
        get().call(&builder.clone().connect().await.unwrap()).await.unwrap();
        builder.clone().tls(other.clone().system_roots(true)).connect().await.unwrap();
        return assert_mentions(
            builder.tls(other).connect().await.unwrap_err(),
            &["UnknownIssuer"],
        );
    }
    let authority = Authority::named("system");
    let cluster = addressed_nodes(&authority).await;
    let roots = scratch_file("roots");
    fs::write(&roots, authority.pem()).unwrap();
    let child = Command::new(env::current_exe().unwrap())
        .arg("the_systems_roots_are_trusted")
        .env(SEED, cluster.seed())
        .env("SSL_CERT_FILE", &roots)
        .env_remove("SSL_CERT_DIR")
        .output()
        .unwrap();
    fs::remove_file(roots).unwrap();
    assert!(child.status.success(), "{}", String::from_utf8_lossy(&child.stdout));
    assert_eq!(cluster.counts().requests(), 1);
}

#[test]
fn invalid_and_contradictory_settings_are_refused_by_name() {
    let authority = Authority::named("ours");
    let ((certificate, key), (_, other_key)) = (authority.issue("a"), authority.issue("b"));
    let ours = || trusting(&authority);
    let made = || Tls::from_rustls(ready_made(&authority));
    let mut with_h2 = ready_made(&authority);
    with_h2.alpn_protocols = vec![b"h2".into()];
    let identity = "tls.client_certificate_pem";
    for (tls, setting) in [
        (Tls::new().ca_pem("/etc/scylla/ca.pem"), "tls.ca_pem"),
        (Tls::new().ca_pem(&*key), "tls.ca_pem"),
        (Tls::new().system_roots(false), "tls"),
        (ours().server_name("https://db"), "tls.server_name"),
        (ours().client_certificate_pem(&*key, &*certificate), identity),
        (ours().client_certificate_pem(&*certificate, other_key), identity),
        (ours().key_log_file(env!("CARGO_TARGET_TMPDIR")), "tls.key_log_file"),
        (ours().danger_skip_verification(), "tls.danger_skip_verification"),
        (made().ca_pem(authority.pem()), "tls"),
        (made().system_roots(true), "tls"),
        (made().client_certificate_pem(certificate, key), "tls"),
        (made().session_resumption(false), "tls"),
        (made().key_log_file(scratch_file("unused")), "tls"),
        (made().danger_skip_verification(), "tls"),
        (Tls::from_rustls(with_h2), "tls"),
    ] {
        assert_refused(Alternator::builder().seed("https://127.0.0.1").tls(tls), setting);
    }
    let plain = Alternator::builder().seed("127.0.0.1").tls(ours());
    assert_refused(plain.clone(), "tls");
    assert_refused(plain.without_discovery(), "tls");
}

#[tokio::test]
async fn the_host_is_the_server_name_and_an_old_balancer_may_be_plain() {
    let authority = Authority::named("ours");
    let pods = named_nodes(&authority).start().await.unwrap();
    let old = TestCluster::start(1).await.unwrap();
    let rollout = alternator_lb::Rollout::new(endpoint(old.seed()));
    let builder = Client::builder(endpoints(&pods)).tls(Tls::new().ca_pem(authority.pem()));
    let client = builder.host(NAME).rollout(rollout.clone()).connect().await.unwrap();
    for (percent, scheme) in [(0, "http"), (100, "https")] {
        rollout.set_percent(percent).unwrap();
        let response = client.send(http::Request::get("/").body("").unwrap()).await.unwrap();
        let delivery = response.body().delivery();
        assert_eq!((delivery.endpoint().scheme(), delivery.attempts()), (scheme, 1));
    }
}
