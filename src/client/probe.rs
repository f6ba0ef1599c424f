//! Asking a node whether it is there, on a connection of its own.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::HOST;
use http::{Method, Request, Uri};
use http_body_util::Full;
use tokio::time::{Instant, sleep, timeout};

use super::dispatcher::Dispatcher;
use crate::balance::{Node, Probe, ProbeResult};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a suspect has before its peers are asked too.
const HEAD_START: Duration = Duration::from_millis(5);
/// Peers are asked a few at a time, and more only if those are silent too.
const WITNESSES_PER_ROUND: u32 = 3;
const ROUND: Duration = Duration::from_millis(50);
/// How much longer than its peer a suspect may take: this, plus twice the peer's time.
const GRACE: Duration = Duration::from_millis(20);
/// How often a node that has left is checked while it still holds requests.
const DEPARTED_INTERVAL: Duration = Duration::from_millis(250);

impl Dispatcher {
    /// Silence counts only when a peer answers meanwhile, so neither a slow network nor a pause
    /// of this process makes a node look hung.
    pub(super) async fn examine(&self, probe: &Probe) -> ProbeResult {
        let witnessed = async {
            let mut witnesses: FuturesUnordered<_> = (0..)
                .zip(&probe.witnesses)
                .map(|(place, peer)| self.call_witness(peer, place))
                .collect();
            let peers_time = loop {
                if let Some(time) = witnesses.next().await? {
                    break time;
                }
            };
            drop(witnesses);
            // In steps, so that an answer that came during a pause of ours is read first.
            let step = (GRACE + 2 * peers_time) / 4;
            for _ in 0..4 {
                sleep(step).await;
            }
            Some(())
        };
        tokio::select! {
            biased;
            result = self.probe(&probe.node) => result,
            Some(()) = pin!(witnessed) => ProbeResult::Unanswered,
        }
    }

    /// How long `peer` takes to pass a probe, once its round has come.
    async fn call_witness(&self, peer: &Node, place: u32) -> Option<Duration> {
        sleep(HEAD_START + ROUND * (place / WITNESSES_PER_ROUND)).await;
        let asked = Instant::now();
        (self.probe(peer).await == ProbeResult::Passed).then(|| asked.elapsed())
    }

    /// The monitor no longer sees a node that has left, so requests could hang there unnoticed.
    pub(super) async fn watch_departed(&self, node: Arc<Node>) {
        loop {
            sleep(DEPARTED_INTERVAL).await;
            if node.in_flight() == 0 {
                return;
            }
            let witnesses =
                self.environment().random.generator().choose_multiple(self.engine.fleet.nodes(), 3);
            let probe = Probe { node: Arc::clone(&node), witnesses };
            let result = self.examine(&probe).await;
            let is_gone = matches!(result, ProbeResult::Unanswered | ProbeResult::Refused);
            if is_gone && !probe.witnesses.is_empty() {
                self.pool(&node).strand();
            }
        }
    }

    async fn probe(&self, node: &Node) -> ProbeResult {
        let dialer = self.pool(node).dialer();
        let Ok(mut connection) = dialer.connect(dialer.timeout()).await else {
            return ProbeResult::Refused;
        };
        let mut request = Request::new(Full::default());
        request.headers_mut().insert(HOST, dialer.host().clone());
        match &self.probe_target {
            Some(target) => *request.uri_mut() = target.clone(),
            // The one request that is safe on any server.
            None => {
                (*request.method_mut(), *request.uri_mut()) =
                    (Method::OPTIONS, Uri::from_static("*"))
            }
        }
        match timeout(PROBE_TIMEOUT, connection.send(request, false)).await {
            Ok(Ok(response)) if self.probe_target.is_none() || response.status().is_success() => {
                ProbeResult::Passed
            }
            _ => ProbeResult::Inconclusive,
        }
    }
}
