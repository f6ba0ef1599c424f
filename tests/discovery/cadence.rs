//! When a source is polled, on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use alternator_lb::{Balancer, BoxError, Discover, Endpoint, ErrorKind, Outcome};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::common::{Logs, assert_mentions, endpoint};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
enum Answer {
    Nodes(u16),
    Failure,
    #[default]
    Silence,
}

/// Records when it is polled. A `Balancer` dials nothing, so its nodes need not exist.
#[derive(Clone, Default)]
struct Source {
    answer: Arc<Mutex<Answer>>,
    polls: Arc<Mutex<Vec<Instant>>>,
    news: Arc<Notify>,
}

impl Discover for Source {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        self.polls.lock().push(Instant::now());
        let answer = self.answer.lock().clone();
        let node = |port| endpoint(format!("127.0.0.1:{port}"));
        match answer {
            Answer::Nodes(count) => Ok((1..=count).map(node).collect()),
            Answer::Failure => Err("the registry is down".into()),
            Answer::Silence => std::future::pending().await,
        }
    }

    async fn changed(&mut self) {
        self.news.notified().await;
    }
}

impl Source {
    fn answering(answer: Answer) -> Self {
        let source = Self::default();
        source.set(answer);
        source
    }

    fn set(&self, answer: Answer) {
        *self.answer.lock() = answer;
    }

    fn polls(&self) -> usize {
        self.polls.lock().len()
    }

    /// The seconds between consecutive polls.
    fn gaps(&self) -> Vec<f64> {
        let polls = self.polls.lock();
        let gap = |pair: &[Instant]| (pair[1] - pair[0]).as_secs_f64();
        polls.windows(2).map(gap).collect()
    }

    #[track_caller]
    fn assert_polled_every(&self, seconds: f64, times: usize) {
        let gaps = self.gaps();
        let is_near = |gap: &f64| (gap / seconds - 1.0).abs() < 0.12;
        assert!(gaps.len() >= times && gaps.iter().all(is_near), "{gaps:?}");
    }
}

async fn three_nodes() -> (Source, Balancer) {
    let source = Source::answering(Answer::Nodes(3));
    let balancer = Balancer::builder(source.clone()).connect().await.unwrap();
    (source, balancer)
}

/// A request every 10 ms, each ending in `outcome`.
async fn traffic(balancer: &Balancer, span: Duration, outcome: Outcome) {
    let end = Instant::now() + span;
    while Instant::now() < end {
        balancer.pick_any().unwrap().finish(outcome);
        sleep(SECOND / 100).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_balancer_in_use_polls_every_second_with_jitter() {
    let (source, balancer) = three_nodes().await;
    traffic(&balancer, MINUTE, Outcome::Success).await;
    source.assert_polled_every(1.0, 54);
    let gaps = source.gaps();
    assert!(gaps.iter().any(|&gap| gap < 0.99) && gaps.iter().any(|&gap| gap > 1.01));
}

#[tokio::test(start_paused = true)]
async fn an_idle_balancer_polls_every_minute() {
    let (source, _balancer) = three_nodes().await;
    sleep(10 * MINUTE).await;
    source.assert_polled_every(60.0, 9);
}

#[tokio::test(start_paused = true)]
async fn polls_slow_down_when_the_traffic_ends() {
    let (source, balancer) = three_nodes().await;
    traffic(&balancer, 5 * SECOND, Outcome::Success).await;
    sleep(3 * SECOND).await;
    let polls = source.polls();
    sleep(45 * SECOND).await;
    assert_eq!(source.polls(), polls);
}

#[tokio::test(start_paused = true)]
async fn both_intervals_can_be_set() {
    let source = Source::answering(Answer::Nodes(3));
    let builder = Balancer::builder(source.clone()).refresh_interval(3 * SECOND);
    let builder = builder.idle_refresh_interval(10 * SECOND);
    let balancer = builder.connect().await.unwrap();
    sleep(MINUTE).await;
    source.assert_polled_every(10.0, 5);
    source.polls.lock().clear();
    traffic(&balancer, 20 * SECOND, Outcome::Success).await;
    source.assert_polled_every(3.0, 5);
}

#[tokio::test(start_paused = true)]
async fn the_first_request_after_idleness_polls_at_once() {
    let (source, balancer) = three_nodes().await;
    sleep(30 * SECOND + SECOND / 2).await;
    assert_eq!(source.polls(), 1);
    traffic(&balancer, SECOND / 100, Outcome::Success).await;
    assert_eq!(source.polls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_connection_failure_polls_at_once() {
    let (source, balancer) = three_nodes().await;
    traffic(&balancer, SECOND / 2, Outcome::Success).await;
    assert_eq!(source.polls(), 1);
    balancer.pick_any().unwrap().finish(Outcome::Unreachable);
    sleep(SECOND / 20).await;
    assert_eq!(source.polls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_storm_of_connection_failures_polls_five_times_a_second() {
    let (source, balancer) = three_nodes().await;
    traffic(&balancer, 10 * SECOND, Outcome::Unreachable).await;
    source.assert_polled_every(0.2, 44);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_announces_a_change_is_read_at_once() {
    let (source, balancer) = three_nodes().await;
    let (mut membership, start) = (balancer.membership(), Instant::now());
    source.set(Answer::Nodes(4));
    source.news.notify_one();
    assert_eq!(membership.changed().await.unwrap().len(), 4);
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_bad_poll_keeps_the_last_good_list_and_polling_goes_on() {
    for (answer, cause) in [
        (Answer::Failure, "the registry is down"),
        (Answer::Silence, "no answer within 10s"),
        (Answer::Nodes(10_001), "over the limit of 10000"),
    ] {
        let (source, balancer) = three_nodes().await;
        source.set(answer);
        traffic(&balancer, 12 * SECOND, Outcome::Success).await;
        let stats = balancer.stats();
        assert_mentions(stats.discovery.last_error.unwrap(), &[cause]);
        assert_eq!(stats.discovery.age, Some(12 * SECOND));
        assert_eq!(stats.nodes.len(), 3);

        source.set(Answer::Nodes(4));
        traffic(&balancer, 12 * SECOND, Outcome::Success).await;
        let stats = balancer.stats();
        assert_eq!((stats.nodes.len(), stats.discovery.last_error), (4, None));
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_discovery_does_not_flood_the_log() {
    let logs = Logs::capture();
    let (source, balancer) = three_nodes().await;
    traffic(&balancer, 5 * SECOND, Outcome::Success).await;
    assert_eq!(logs.warnings(), [""; 0]);
    source.set(Answer::Failure);
    traffic(&balancer, 50 * SECOND, Outcome::Success).await;
    assert_eq!(logs.warnings().len(), 5);
}

#[tokio::test(start_paused = true)]
async fn a_lazy_balancer_says_why_it_has_no_node_and_keeps_asking() {
    let source = Source::answering(Answer::Failure);
    let balancer = Balancer::builder(source.clone()).connect_lazy().unwrap();
    sleep(10 * SECOND).await;
    source.assert_polled_every(1.0, 9);
    let error = balancer.pick_any().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Discovery);
    assert_mentions(error, &["the registry is down"]);

    source.set(Answer::Nodes(2));
    assert_eq!(balancer.membership().changed().await.unwrap().len(), 2);
    assert!(balancer.pick_any().is_ok());
}

#[tokio::test(start_paused = true)]
async fn connect_fails_if_the_first_poll_brings_no_node() {
    for (answer, cause) in [
        (Answer::Failure, "the registry is down"),
        (Answer::Silence, "no answer"),
        (Answer::Nodes(0), "no node"),
    ] {
        let builder = Balancer::builder(Source::answering(answer));
        let error = builder.connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Discovery);
        assert_mentions(error, &[cause]);
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_until_the_source_is_dropped_even_during_a_poll() {
    let (source, balancer) = three_nodes().await;
    let mut membership = balancer.membership();
    source.set(Answer::Silence);
    traffic(&balancer, 2 * SECOND, Outcome::Success).await;
    balancer.clone().shutdown().await;
    assert_eq!(Arc::strong_count(&source.polls), 1);
    assert_eq!(balancer.pick_any().unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(membership.changed().await, None);
}

#[tokio::test(start_paused = true)]
async fn only_the_last_handle_ends_the_tasks() {
    let (source, balancer) = three_nodes().await;
    let (last, _membership) = (balancer.clone(), balancer.membership());
    drop(balancer);
    sleep(90 * SECOND).await;
    assert_eq!(source.polls(), 2);
    drop(last);
    sleep(SECOND / 100).await;
    let runtime = tokio::runtime::Handle::current();
    assert_eq!(runtime.metrics().num_alive_tasks(), 0);
}
