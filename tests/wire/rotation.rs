//! Keys, clocks and certificates that change under a running client.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use alternator_lb::Tls;
use alternator_lb::testing::Environment;
use futures_util::future::join_all;

use crate::authority::Authority;
use crate::common::{Logs, endpoints, seeded};
use crate::*;

#[tokio::test]
async fn a_request_with_a_replaced_key_is_signed_again_and_applied_once() {
    let (cluster, is_new) = (guarded().await, Arc::new(AtomicBool::new(false)));
    let provider = move || {
        let secret = if is_new.swap(true, Relaxed) { SECRET } else { "revoked" };
        async move { Ok(Credentials::new(ROLE, secret)) }
    };
    let alternator = seeded(&cluster).credentials_provider(provider).connect().await.unwrap();
    let increment = Op::increment(&string("ada"));
    join_all((0..50).map(|_| increment.call(&alternator)))
        .await
        .into_iter()
        .for_each(|it| drop(it.unwrap()));
    let item = cluster.item(TABLE, &json!({"id": string("ada")})).unwrap();
    assert!(item.as_object().unwrap().values().any(|value| value["N"] == "50"), "{item}");
}

#[tokio::test]
async fn a_skewed_clock_is_corrected_at_the_first_refusal() {
    let (cluster, skew) = (guarded().await, Duration::from_secs(20 * 60));
    for is_ahead in [true, false] {
        for way in 0..2 {
            let clock =
                move || if is_ahead { SystemTime::now() + skew } else { SystemTime::now() - skew };
            let alternator = signed(&cluster)
                .environment(Environment::new().wall_clock(clock))
                .connect()
                .await
                .unwrap();
            for _ in 0..3 {
                Way::all(&alternator)[way].run(&put(10)).await.unwrap();
            }
            assert_eq!(alternator.stats().refused_signatures, 1);
        }
    }
}

#[tokio::test]
async fn a_wrong_key_is_sent_once_and_is_counted_and_logged() {
    let (logs, cluster) = (Logs::capture(), guarded().await);
    let builder =
        seeded(&cluster).credentials_provider(async || Ok(Credentials::new(ROLE, "wrong")));
    let alternator = builder.connect().await.unwrap();
    let write = put(10);
    assert!(join_all((0..20).map(|_| write.call(&alternator))).await.iter().all(Result::is_err));
    assert_eq!((alternator.stats().refused_signatures, cluster.counts().requests()), (20, 20));
    assert_eq!(logs.warnings_about("refused the key").len(), 5);
}

#[tokio::test]
async fn new_connections_follow_the_files_and_outlast_a_bad_one() {
    let (old, new) = (Authority::named("old"), Authority::named("new"));
    let (certificate, key) = new.issue("db.test");
    let cluster = three_nodes()
        .tls(certificate, key)
        .require_client_certificate(new.pem())
        .start()
        .await
        .unwrap();
    let [ca, chain, key] = ["ca", "chain", "key"]
        .map(|name| format!("{}/{name}-{}.pem", env!("CARGO_TARGET_TMPDIR"), std::process::id()));
    let install = |authority: &Authority| {
        let (certificate, secret) = authority.issue(ROLE);
        [(&ca, authority.pem()), (&chain, certificate), (&key, secret)]
            .into_iter()
            .for_each(|(path, text)| fs::write(path, text).unwrap());
    };
    install(&old);
    let tls = Tls::new().ca_file(&ca).client_certificate_files(&chain, &key).server_name("db.test");
    let builder = Alternator::builder()
        .seeds(endpoints(&cluster).iter().map(|it| it.url()))
        .without_discovery()
        .tls(tls);
    let alternator = builder.clone().connect().await.unwrap();
    let error = get().call(&alternator).await.unwrap_err().to_string();
    assert!(error.contains("UnknownIssuer") && !error.contains("translate_addresses"), "{error}");

    install(&new);
    get().call(&alternator).await.unwrap();
    fs::write(&key, "half written").unwrap();
    fs::remove_file(&ca).unwrap();
    for node in cluster.nodes() {
        node.close_idle_connections().await;
    }
    get().call(&alternator).await.unwrap();
    assert_mentions(builder.connect_lazy().unwrap_err(), &[&ca]);
}

#[tokio::test]
async fn a_certificate_that_is_its_own_authority_gets_advice() {
    let mut params = rcgen::CertificateParams::new(["db.test".to_owned()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap().pem();
    let cluster = three_nodes().tls(&certificate, key.serialize_pem()).start().await.unwrap();
    let builder = seeded(&cluster).tls(Tls::new().ca_pem(certificate).server_name("db.test"));
    assert_mentions(builder.connect().await.unwrap_err(), &["openssl req", "CA:FALSE"]);
}
