//! Following one call: its spans, its metrics, its node, and its end at a shutdown.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use alternator_lb::testing::TestCluster;
use alternator_lb::{ErrorKind, RequestOptions, Scope};
use serde_json::json;
use tokio::time::sleep;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::common::{Logs, assert_mentions, eventually, seeded};
use crate::service::*;

const SECOND: Duration = Duration::from_secs(1);

struct Shared(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_and_each_of_its_attempts_have_a_span() {
    // This keeps `tracing` from caching that nobody listens.
    let (_logs, text) = (Logs::capture(), Arc::<Mutex<Vec<u8>>>::default());
    let shared = Arc::clone(&text);
    let subscriber =
        tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_ansi(false);
    let subscriber = subscriber
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(move || Shared(Arc::clone(&shared)));
    let _installed = tracing::subscriber::set_default(subscriber.finish());
    let service =
        Service::simulated(
            2,
            |seen| async move { status(if seen.number == 0 { 502 } else { 200 }) },
        );
    service.client().await.send(request(http::Method::GET, "/secret")).buffered().await.unwrap();

    let text = String::from_utf8(text.lock().unwrap().clone()).unwrap();
    let spans: Vec<_> =
        text.lines().filter(|line| line.contains("alternator_lb::call: close")).collect();
    assert!(spans.len() == 3 && !text.contains("secret"), "{text}");
    assert_mentions(
        spans[0],
        &["}:attempt{", "otel.kind=\"client\"", "server.port=8000", "error.type=\"502\""],
    );
    assert_mentions(spans[1], &["http.request.resend_count=1", "http.response.status_code=200"]);
    assert_mentions(spans[2], &["call{otel.name=\"GET\"", "http.response.status_code=200"]);
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn calls_are_counted_and_timed_by_operation_and_outcome() {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let service = Service::simulated(2, |seen| async move {
        sleep(SECOND / 100).await;
        status(seen.path[1..].parse().unwrap())
    });
    let client = service.builder().max_in_flight(1).connect().await.unwrap();
    let send = |method: &str, path| client.send(request(method.parse().unwrap(), path)).buffered();
    let made_up = (0..200).map(|number| format!("M{number}")).collect::<Vec<_>>();
    futures_util::future::join_all(made_up.iter().map(|method| send(method, "/404"))).await;
    send("GET", "/200").await.unwrap();
    send("POST", "/500").await.unwrap();
    tokio::time::timeout(SECOND / 1000, send("PUT", "/200")).await.unwrap_err();
    client.send(get()).deadline(Duration::ZERO).await.unwrap_err();

    let mut found = Vec::new();
    for (key, .., value) in recorder.snapshotter().snapshot().into_vec() {
        let labels: Vec<_> = key.key().labels().skip(1).map(|label| label.value()).collect();
        match (key.key().name(), value) {
            ("alternator_lb_calls_total", DebugValue::Counter(count)) => {
                found.push(format!("{} {count}", labels.join(" ")))
            }
            ("alternator_lb_queue_wait_seconds", DebugValue::Histogram(waits)) => {
                found.push(format!("waits {}", waits.len()))
            }
            ("alternator_lb_call_duration_seconds", DebugValue::Histogram(times))
                if labels == ["GET", "ok"] =>
            {
                found.push(format!("took {:.2}", times[0]))
            }
            _ => {}
        }
    }
    found.sort();
    assert_eq!(
        found,
        [
            "GET ok 1",
            "GET timeout 1",
            "POST failed 1",
            "PUT cancelled 1",
            "_OTHER rejected 200",
            "took 0.01",
            "waits 199"
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn a_second_copy_that_answers_first_is_counted() {
    let service = Service::simulated(2, |seen| async move {
        sleep(if seen.number == 0 { 10 * SECOND } else { Duration::ZERO }).await;
        status(200)
    });
    let client = service.client().await;
    client.send(get()).await.unwrap();
    assert_eq!((client.stats().hedges, client.stats().hedge_wins), (1, 1));
}

#[tokio::test]
async fn statistics_show_places_and_the_scope_in_use_and_a_call_names_its_node() {
    let nodes =
        TestCluster::builder().rack("east", "a", 1).rack("east", "b", 1).start().await.unwrap();
    let cluster = seeded(&nodes)
        .scope(Scope::rack("east", "b").or(Scope::datacenter("east")))
        .connect()
        .await
        .unwrap();
    eventually(async || cluster.stats().nodes.len() == 2).await;
    let node = async || {
        let result =
            cluster.call_with_delivery::<()>("ListTables", &json!({}), RequestOptions::new()).await;
        result.unwrap().1.endpoint().to_string()
    };
    assert_eq!(node().await, nodes.node(1).url());
    assert_mentions(
        cluster.stats(),
        &[&format!("{} is in east/b", nodes.node(1).url()), "scope in use: rack \"b\""],
    );
    nodes.node(1).kill().await;
    eventually(async || {
        node().await == nodes.node(0).url()
            && cluster.stats().scope.unwrap() == "datacenter \"east\""
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_for_calls_under_way_and_in_the_queue_up_to_its_limit() {
    for (limit, is_drained) in [(5 * SECOND, true), (SECOND, false)] {
        let service = Service::simulated(1, |_| async {
            sleep(2 * SECOND).await;
            status(200)
        });
        let client = service.builder().max_in_flight(1).connect().await.unwrap();
        let calls = [(); 2]
            .map(|()| tokio::spawn(client.send(request(http::Method::POST, "/")).buffered()));
        eventually(async || client.stats().queued == 1).await;
        let (drained, late) =
            tokio::join!(biased; client.shutdown_within(limit), client.send(get()).buffered());
        assert_eq!((drained, late.unwrap_err().kind()), (is_drained, ErrorKind::Closed));
        assert_eq!(calls.iter().all(|call| call.is_finished()), is_drained);
    }
}
