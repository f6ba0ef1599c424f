//! Invalid settings are refused by name, and extreme ones cause no panic.

use std::time::Duration;

use alternator_lb::{Client, ClientBuilder, Endpoint, ErrorKind, Health, Hedge, Retry};

use crate::service::*;

fn builder() -> ClientBuilder<Vec<Endpoint>> {
    Client::builder(Endpoint::parse_list("127.0.0.1:1").unwrap())
}

#[tokio::test]
async fn invalid_settings_are_refused_by_name() {
    let mut cases = vec![
        (builder().max_connections_per_node(0), "max_connections_per_node"),
        (builder().max_in_flight(0), "max_in_flight"),
        (builder().max_in_flight(usize::MAX), "max_in_flight"),
        (builder().max_queued(usize::MAX), "max_queued"),
        (builder().max_response_bytes(0), "max_response_bytes"),
        (builder().probe_path("health"), "probe_path"),
        (builder().probe_path("/a\r\nb"), "probe_path"),
        (builder().retry(Retry::new().max_attempts(0)), "retry.max_attempts"),
        (builder().retry(Retry::new().max_attempts(101)), "retry.max_attempts"),
        (builder().health(Health::new().consecutive_failures(0)), "health.consecutive_failures"),
        (builder().health(Health::new().max_ejection_percent(101)), "health.max_ejection_percent"),
        (builder().health(Health::new().slow_factor(1.5)), "health.slow_factor"),
        (builder().health(Health::new().slow_factor(f64::NAN)), "health.slow_factor"),
    ];
    for number in [f64::NAN, f64::INFINITY, -1.0, 100.0] {
        cases.extend([
            (builder().retry(Retry::new().budget(number)), "retry.budget"),
            (builder().hedge(Hedge::at_percentile(number)), "hedge.at_percentile"),
            (builder().hedge(Hedge::at_percentile(99.0).budget(number)), "hedge.budget"),
        ]);
    }
    for period in [Duration::ZERO, Duration::MAX] {
        cases.extend([
            (builder().deadline(period), "deadline"),
            (builder().attempt_timeout(period), "attempt_timeout"),
            (builder().connect_timeout(period), "connect_timeout"),
            (builder().idle_timeout(period), "idle_timeout"),
            (builder().refresh_interval(period), "refresh_interval"),
            (builder().idle_refresh_interval(period), "idle_refresh_interval"),
            (builder().retry(Retry::new().backoff(period)), "retry.backoff"),
            (
                builder().health(Health::new().base_ejection_time(period)),
                "health.base_ejection_time",
            ),
            (builder().health(Health::new().max_ejection_time(period)), "health.max_ejection_time"),
            (builder().hedge(Hedge::after(period)), "hedge.after"),
        ]);
    }
    for (builder, name) in cases {
        let error = builder.connect_lazy().unwrap_err();
        assert!(
            error.kind() == ErrorKind::Config && error.to_string().contains(&format!("`{name}`")),
            "{name}: {error}"
        );
    }
}

#[test]
fn starting_outside_a_runtime_is_an_error() {
    assert!(builder().connect_lazy().unwrap_err().to_string().contains("Tokio runtime"));
}

#[tokio::test]
async fn a_request_may_ask_for_any_deadline() {
    let service = Service::answering(1, |_| status(200)).await;
    let client = service.client().await;
    assert_eq!(
        client.send(get()).deadline(Duration::ZERO).await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
    client.send(get()).deadline(Duration::MAX).await.unwrap();
    assert!(client.fan_out([("a", get())]).deadline(Duration::MAX).await[0].is_ok());
    assert_eq!(
        client.fan_out([("a", get())]).concurrency(0).await[0].as_ref().unwrap_err().kind(),
        ErrorKind::Config
    );
}
