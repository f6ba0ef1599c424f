//! Seeds given by name, and seeds that list a loopback address.

use std::future::ready;
use std::net::IpAddr;

use alternator_lb::testing::Environment;
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::common::*;
use crate::network::{Network, SECOND, State, listed, traffic};
use crate::*;

#[tokio::test(start_paused = true)]
async fn every_address_of_a_seed_is_asked() {
    for state in [State::Hung, State::Unreachable, State::Down] {
        let network = Network::of(&[7]);
        network.set(&[1, 2, 3, 4, 5, 6], state);
        network.name(&[1, 2, 3, 4, 5, 6, 7], Duration::ZERO);
        let alternator = network.builder().seed("db.test").connect().await.unwrap();
        assert_eq!(listed(&alternator), [7]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_lookup_fails_neither_the_start_nor_a_request() {
    let network = Network::of(&[1]);
    network.set(&[2], State::Unreachable);
    network.name(&[2, 1], 5 * SECOND);
    for builder in [network.builder(), network.builder().without_discovery()] {
        let alternator = builder.seed("db.test").connect().await.unwrap();
        assert_eq!(traffic(&alternator, 20).await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_never_ends_is_named_as_the_cause() {
    let network = Network::of(&[1]);
    network.name(&[1], 3600 * SECOND);
    let error = network.builder().seed("db.test").connect().await.unwrap_err();
    assert_mentions(error, &["db.test", "name lookup"]);
}

#[tokio::test]
async fn a_real_address_that_accepts_and_never_answers_is_overtaken() {
    let cluster = nodes(1).localhost_only().start().await.unwrap();
    let address = cluster.node(0).address();
    let Ok(silent) = TcpListener::bind(("127.0.0.2", address.port())).await else {
        return eprintln!("skipped: 127.0.0.2 cannot be bound");
    };
    let records: Vec<IpAddr> = vec![silent.local_addr().unwrap().ip(), address.ip()];
    let environment = Environment::new().resolver(move |_| ready(Ok(records.clone())));
    let builder = eager(format!("db.test:{}", address.port())).environment(environment);
    read(&builder.connect().await.unwrap(), 1).await;
}

#[tokio::test]
async fn a_lookup_may_outlast_the_connect_timeout_on_real_sockets() {
    let cluster = nodes(1).start().await.unwrap();
    let (address, limit) = (cluster.node(0).address(), Duration::from_millis(300));
    let environment = Environment::new().resolver(move |_| async move {
        sleep(limit + limit / 4).await;
        Ok(vec![address.ip()])
    });
    let builder = || {
        let builder = eager(format!("db.test:{}", address.port())).connect_timeout(limit);
        builder.environment(environment.clone())
    };
    for builder in [builder(), builder().without_discovery()] {
        read(&builder.connect().await.unwrap(), 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_remote_seed_that_lists_loopback_is_used_itself() {
    for entries in [&["127.0.0.1"][..], &["::1"], &["localhost"], &["127.0.0.1", "127.0.1.1"]] {
        let network = Network::default();
        network.entries(1, entries);
        network.name(&[1], Duration::ZERO);
        for seed in ["http://10.0.0.1:8000", "http://db.test:8000"] {
            let alternator = network.builder().seed(seed).connect().await.unwrap();
            assert_eq!(traffic(&alternator, 3).await, 0);
            assert_eq!(members(&alternator), [seed]);
            assert_mentions(warnings(&alternator), &["loopback", "broadcast_rpc_address"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn loopback_beside_other_entries_is_skipped() {
    let network = Network::default();
    network.entries(1, ["10.0.0.1", "127.0.0.1"]);
    let alternator = network.seeded(&[1]).connect().await.unwrap();
    assert_eq!(members(&alternator), ["http://10.0.0.1:8000"]);
    assert_mentions(warnings(&alternator), &["loopback"]);
}

#[tokio::test(start_paused = true)]
async fn a_translated_loopback_address_keeps_its_id() {
    let network = Network::default();
    network.entries(1, ["127.0.0.1"]);
    let builder = network.seeded(&[1]).translate_addresses(|_| "10.0.0.1".parse().ok());
    let alternator = builder.connect().await.unwrap();
    assert_eq!(alternator.membership().nodes()[0].id(), "http://127.0.0.1:8000");
    assert_eq!((traffic(&alternator, 2).await, warnings(&alternator)), (0, String::new()));
}
