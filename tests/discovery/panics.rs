//! A user's code that panics during a refresh, and what a refresh logs.

use std::sync::Arc;

use alternator_lb::{Balancer, BoxError, Discover, Endpoint, Outcome, Picker, Ring, Strategy};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::common::{Logs, assert_mentions, endpoint};
use crate::network::{Network, SECOND, listed, traffic};

#[derive(Debug, Default)]
struct Script {
    panics_in: &'static str,
    nodes: u16,
    polls: usize,
}

/// A source and a strategy. A `Balancer` dials nothing, so its nodes need not exist.
#[derive(Clone, Debug, Default)]
struct Faulty(Arc<Mutex<Script>>);

impl Faulty {
    fn enter(&self, place: &str) {
        assert!(self.0.lock().panics_in != place, "a bug in {place}");
    }
}

impl Discover for Faulty {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        self.0.lock().polls += 1;
        self.enter("discover");
        Ok((1..=self.0.lock().nodes).map(|port| endpoint(format!("127.0.0.1:{port}"))).collect())
    }

    fn changed(&mut self) -> impl Future<Output = ()> {
        self.enter("changed");
        std::future::pending()
    }

    fn warnings(&self) -> Vec<String> {
        self.enter("warnings");
        Vec::new()
    }
}

impl Strategy for Faulty {
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker> {
        self.enter("build");
        Ring::new().build(nodes)
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_is_reported_and_the_code_is_called_again() {
    for place in ["discover", "changed", "warnings", "translate", "build"] {
        // The longer list is built on another thread.
        for nodes in [2, 40] {
            let (logs, faulty) = (Logs::capture(), Faulty::default());
            faulty.0.lock().nodes = 1;
            let translator = faulty.clone();
            let builder = Balancer::builder(faulty.clone()).strategy(faulty.clone());
            let builder = builder.idle_refresh_interval(SECOND).translate_addresses(move |_| {
                translator.enter("translate");
                None
            });
            let balancer = builder.connect().await.unwrap();
            *faulty.0.lock() = Script { panics_in: place, nodes, polls: 0 };
            sleep(5 * SECOND / 2).await;
            let report = format!("panicked: a bug in {place}");
            assert_mentions(balancer.stats().discovery.last_error.unwrap(), &[&report]);
            assert_mentions(logs.warnings().concat(), &[&report]);
            assert_eq!(faulty.0.lock().polls, 2);

            faulty.0.lock().panics_in = "";
            sleep(2 * SECOND).await;
            let stats = balancer.stats();
            assert_eq!((stats.nodes.len(), stats.discovery.last_error), (nodes.into(), None));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_before_the_first_list_is_in_the_errors() {
    let faulty = Faulty::default();
    faulty.0.lock().panics_in = "discover";
    assert_mentions(Balancer::builder(faulty.clone()).connect().await.unwrap_err(), &["a bug"]);
    let balancer = Balancer::builder(faulty).connect_lazy().unwrap();
    assert_mentions(balancer.pick_any().unwrap_err(), &["a bug"]);
}

#[tokio::test(start_paused = true)]
async fn polling_outlives_a_panic_in_translation() {
    let (network, faulty) = (Network::of(&[1, 2]), Faulty::default());
    let translator = faulty.clone();
    let builder = network.seeded(&[1]).translate_addresses(move |_| {
        translator.enter("translate");
        None
    });
    let alternator = builder.connect().await.unwrap();
    faulty.0.lock().panics_in = "translate";
    traffic(&alternator, 3).await;
    faulty.0.lock().panics_in = "";
    network.group(&[2, 3, 4]);
    network.set(&[1], crate::network::State::Down);
    traffic(&alternator, 3).await;
    assert_eq!(listed(&alternator), [2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn health_and_discovery_outlive_a_logger_that_panics() {
    let (logs, faulty) = (Logs::capture(), Faulty::default());
    faulty.0.lock().nodes = 2;
    let builder = Balancer::builder(faulty.clone()).idle_refresh_interval(SECOND);
    let balancer = builder.connect().await.unwrap();
    logs.close();
    faulty.0.lock().panics_in = "discover";
    balancer.pick_any().unwrap().finish(Outcome::Unreachable);
    sleep(5 * SECOND).await;
    *faulty.0.lock() = Script { nodes: 3, ..Script::default() };
    for _ in 0..500 {
        balancer.pick_any().unwrap().finish(Outcome::Success);
        sleep(SECOND / 100).await;
    }
    let nodes = balancer.stats().nodes;
    assert!(nodes.len() == 3 && nodes.iter().all(|it| it.state.symptom().is_none()), "{nodes:?}");
}

#[tokio::test(start_paused = true)]
async fn a_new_label_is_not_logged_as_a_change_of_members() {
    struct Relabelled(u32);
    impl Discover for Relabelled {
        async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
            self.0 += 1;
            Ok(vec![endpoint("127.0.0.1:1").with_zone(self.0.to_string())])
        }
    }
    let logs = Logs::capture();
    let _balancer = Balancer::builder(Relabelled(0)).connect().await.unwrap();
    sleep(200 * SECOND).await;
    assert_eq!(logs.text().matches("membership changed").count(), 1);
}
