//! The admin listener: liveness, readiness, statistics and metrics.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use alternator_lb::{BoxError, NodeState, Stats};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

const BUCKET_SECONDS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0];
const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin {
    stats: Box<dyn Fn() -> Stats + Send + Sync>,
    metrics: PrometheusHandle,
    pub is_draining: AtomicBool,
}

impl Admin {
    /// Installs the process's recorder of metrics.
    pub fn new(stats: impl Fn() -> Stats + Send + Sync + 'static) -> Result<Self, BoxError> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
        let handle = metrics.clone();
        // The recorder keeps every duration until this has sorted it into its bucket.
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                handle.run_upkeep();
            }
        });
        Ok(Self { stats: Box::new(stats), metrics, is_draining: false.into() })
    }

    pub fn answer(&self, path: &str) -> Response<Full<Bytes>> {
        let (status, kind, body) = match path {
            "/healthz" => (StatusCode::OK, TEXT, "ok\n".to_owned()),
            "/readyz" => match self.why_not_ready() {
                None => (StatusCode::OK, TEXT, "ready\n".to_owned()),
                Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, reason + "\n"),
            },
            "/stats" => (
                StatusCode::OK,
                "application/json",
                format!("{:#}\n", serde_json::json!((self.stats)())),
            ),
            "/metrics" => (StatusCode::OK, "text/plain; version=0.0.4", self.metrics.render()),
            _ => (
                StatusCode::NOT_FOUND,
                TEXT,
                "try /healthz, /readyz, /stats or /metrics\n".to_owned(),
            ),
        };
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }

    fn why_not_ready(&self) -> Option<String> {
        if self.is_draining.load(Relaxed) {
            return Some("draining".to_owned());
        }
        let Stats { nodes, discovery, .. } = (self.stats)();
        // Only traffic ends a trial, so a node on trial must count, or none might ever come.
        let has_node = nodes.iter().any(|node| !matches!(node.state, NodeState::Ejected(_)));
        (!has_node).then(|| discovery.last_error.unwrap_or_else(|| "no node is healthy".to_owned()))
    }
}
