//! Asking a node whether it is there, on a connection of its own.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Method, Request, Uri};
use tokio::time::{Instant, sleep, timeout};

use crate::balance::{Node, Probe, ProbeResult};
use crate::balancer::Engine;
use crate::environment::Random;
use crate::transport::Pools;

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a suspect has before its peers are asked too.
const HEAD_START: Duration = Duration::from_millis(5);
/// Peers are asked a few at a time, and more only if those are silent too.
const CONTROLS_PER_ROUND: u32 = 3;
const ROUND: Duration = Duration::from_millis(50);
/// How much longer than its peer a suspect may take: this, plus twice the peer's time.
const GRACE: Duration = Duration::from_millis(20);
/// How often a node that has left is checked while it still holds requests.
const DEPARTED_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Prober {
    pub(super) engine: Arc<Engine>,
    pub(super) pools: Arc<Pools>,
    pub(super) target: Option<Uri>,
    pub(super) random: Random,
}

impl Prober {
    pub(super) async fn run(self: Arc<Self>, probe: Probe) {
        let result = self.examine(&probe).await;
        if matches!(result, ProbeResult::Refused | ProbeResult::Unanswered) {
            self.pools.close_idle(probe.node.endpoint());
        }
        self.engine.fleet().record_probe(&probe.node, result);
    }

    /// Silence counts only when a peer answers meanwhile, so neither a slow network nor a pause
    /// of this process makes a node look hung.
    async fn examine(&self, probe: &Probe) -> ProbeResult {
        let controlled = async {
            let mut controls: FuturesUnordered<_> = (0..)
                .zip(&probe.controls)
                .map(|(place, peer)| self.control_probe(peer, place))
                .collect();
            let peers_time = loop {
                if let Some(time) = controls.next().await? {
                    break time;
                }
            };
            drop(controls);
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
            Some(()) = pin!(controlled) => ProbeResult::Unanswered,
        }
    }

    /// How long `peer` takes to pass a probe, once its round has come.
    async fn control_probe(&self, peer: &Node, place: u32) -> Option<Duration> {
        sleep(HEAD_START + ROUND * (place / CONTROLS_PER_ROUND)).await;
        let asked = Instant::now();
        (self.probe(peer).await == ProbeResult::Passed).then(|| asked.elapsed())
    }

    /// The monitor no longer sees a node that has left, so requests could hang there unnoticed.
    pub(super) async fn watch_departed(self: Arc<Self>, node: Arc<Node>) {
        loop {
            sleep(DEPARTED_INTERVAL).await;
            if node.in_flight() == 0 {
                return;
            }
            let controls = self.random.generator().choose_multiple(self.engine.fleet().nodes(), 3);
            let probe = Probe { node: Arc::clone(&node), controls };
            let result = self.examine(&probe).await;
            let is_gone = matches!(result, ProbeResult::Unanswered | ProbeResult::Refused);
            node.aborts_requests.store(is_gone && !probe.controls.is_empty(), Relaxed);
        }
    }

    async fn probe(&self, node: &Node) -> ProbeResult {
        let Ok(mut connection) = self.pools.connect(node.endpoint()).await else {
            return ProbeResult::Refused;
        };
        let mut request = Request::new(());
        match &self.target {
            Some(target) => *request.uri_mut() = target.clone(),
            // The one request that is safe on any server.
            None => {
                (*request.method_mut(), *request.uri_mut()) =
                    (Method::OPTIONS, Uri::from_static("*"))
            }
        }
        match timeout(PROBE_TIMEOUT, connection.fetch(request)).await {
            Ok(Ok(response)) if self.target.is_none() || response.status.is_success() => {
                ProbeResult::Passed
            }
            _ => ProbeResult::Inconclusive,
        }
    }
}
