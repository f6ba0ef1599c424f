//! One client in a contest: how it is set up, and what the server must have seen of it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use alternator_lb::{Affinity, Alternator, Credentials, Ring, Tls};
use anyhow::{Result, ensure};
use tokio::runtime::Runtime;

use super::dynamo::{self, Reads, TypedReads};
use super::structs::{Read, Structs, WireQueries};
use super::{CONCURRENCY, Load, Shape, Worker, Writes, grpc, http};
use crate::contest::Contender;
use crate::server::{Ledger, NODES, Server, replicas};
use crate::workload::{ACCESS_KEY_ID, ITEMS, SECRET, TABLE};

pub const COLUMNS: &[&str] =
    &["CPU µs a request", "Requests a second", "p50 µs", "p99 µs", "Server busy %"];

/// Unmeasured load before each turn, to refill the caches and run the timers that fell due.
pub const LEAD_IN: Duration = Duration::from_millis(10);
const LEARNING_TIME: Duration = Duration::from_secs(10);
/// The share of requests that must be on the right nodes with routing on, and must not be with
/// it off. Chance puts 20% on the coordinator and 60% on a replica.
const ROUTED: f64 = 0.95;
/// Half of an even share, which leaves room for a ring's unevenness.
const LEAST_SHARE: f64 = 0.5 / NODES as f64;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Client,
    HyperLegacy,
    HyperBare,
    Call,
    CallTyped,
    Put(Shape),
    Sdk,
    Official,
    PlainSdk,
    Table(Read),
    OfficialStructs(Read),
    CallQuery,
    Channel,
    TonicBalance,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Routing {
    Off,
    Affinity(Affinity),
    Tokens,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub way: Way,
    pub is_signed: bool,
    pub routing: Routing,
    /// Requests in flight, of `Client` or the legacy client.
    pub tasks: usize,
}

impl From<Way> for Setup {
    fn from(way: Way) -> Self {
        Self { way, is_signed: false, routing: Routing::Off, tasks: CONCURRENCY }
    }
}

impl Setup {
    async fn load(self, server: &Server) -> Result<Load> {
        let (seed, authority) = (server.url(0), server.greeting.authority.as_deref());
        Ok(match self.way {
            Way::Client => http::ours(server, self.tasks).await?,
            Way::HyperLegacy => http::legacy(server, self.tasks)?,
            Way::HyperBare => http::bare(server.greeting.nodes[0]).await?,
            Way::Call => Load::shared(Reads(self.connect(server).await?)),
            Way::CallTyped => Load::shared(TypedReads(self.connect(server).await?)),
            Way::Put(shape) => Load::shared(Writes(self.connect(server).await?, shape)),
            Way::Sdk => Load::shared(self.connect(server).await?.sdk_client()),
            Way::Official => {
                Load::shared(dynamo::official_client(&seed, self.is_signed, authority)?)
            }
            Way::PlainSdk => Load::shared(dynamo::plain_sdk(&seed, self.is_signed, authority)?),
            Way::Table(read) => {
                Load::shared(Structs(self.connect(server).await?.table(TABLE), read))
            }
            Way::OfficialStructs(read) => {
                Load::shared(Structs(dynamo::official_client(&seed, self.is_signed, None)?, read))
            }
            Way::CallQuery => Load::shared(WireQueries(self.connect(server).await?)),
            Way::Channel => grpc::through_channel(server.endpoints()?).await?,
            Way::TonicBalance => grpc::tonic(server)?,
        })
    }

    async fn connect(self, server: &Server) -> Result<Alternator> {
        let mut builder = Alternator::builder().seed(server.url(0));
        if self.is_signed {
            builder = builder.credentials(Credentials::new(ACCESS_KEY_ID, SECRET));
        }
        if let Some(authority) = &server.greeting.authority {
            builder = builder.tls(Tls::new().ca_pem(authority.as_str()));
        }
        let cluster = match self.routing {
            Routing::Off => builder,
            Routing::Affinity(writes) => builder.affinity(writes),
            Routing::Tokens => builder.token_aware(),
        };
        let cluster = cluster.connect().await?;
        if self.routing == Routing::Tokens {
            learn_tokens(&cluster).await?;
        }
        Ok(cluster)
    }
}

/// A table's map is read once the table is in use.
async fn learn_tokens(cluster: &Alternator) -> Result<()> {
    let (start, mut reads) = (Instant::now(), Reads(cluster.clone()));
    while !cluster.token_routing(TABLE).is_active() {
        ensure!(
            start.elapsed() < LEARNING_TIME,
            "token routing is {:?}",
            cluster.token_routing(TABLE)
        );
        reads.request(&ITEMS[0]).await?;
    }
    Ok(())
}

pub struct Entrant {
    setup: Setup,
    load: Load,
    runtime: Runtime,
    server: Rc<Server>,
    /// The client's count and the server's, of the measured requests.
    sent: usize,
    seen: Ledger,
}

impl Entrant {
    pub fn new(setup: Setup, server: Rc<Server>, runtime: Runtime) -> Result<Self> {
        let mut load = runtime.block_on(setup.load(&server))?;
        load.run(&runtime, LEAD_IN)?;
        Ok(Self { setup, load, runtime, server, sent: 0, seen: Ledger::default() })
    }

    fn share(&self, filter: impl Fn(usize, usize) -> bool) -> f64 {
        self.seen.count(filter) as f64 / self.seen.count(|_, _| true) as f64
    }

    fn verify_spread(&self) -> Result<String> {
        let shares: [f64; NODES] =
            std::array::from_fn(|wanted| self.share(|_, node| node == wanted));
        if matches!(self.setup.way, Way::HyperLegacy | Way::HyperBare | Way::PlainSdk) {
            ensure!(shares[0] == 1.0, "it was to use one node, but the shares are {shares:.2?}");
            return Ok("one node".to_owned());
        }
        let least = shares.into_iter().fold(1.0, f64::min);
        ensure!(least >= LEAST_SHARE, "traffic did not spread: the shares are {shares:.2?}");
        Ok(format!("each node {:.0}% or more", 100.0 * least))
    }

    fn verify_routing(&self) -> Result<Option<String>> {
        // As `Placement::Ring` documents it: a byte for the type, then the string.
        let ring = Ring::new().layout(&self.server.endpoints()?);
        let coordinator = |item: usize| ring.owner(format!("\x01{}", ITEMS[item].key));
        let on_coordinator = self.share(|item, node| coordinator(item) == Some(node));
        let on_replica = self.share(|item, node| replicas(&ITEMS[item].key).contains(&node));
        let (share, place) = match self.setup.routing {
            Routing::Affinity(_) => (on_coordinator, "the coordinator"),
            Routing::Tokens => (on_replica, "a replica"),
            Routing::Off => {
                ensure!(on_coordinator.max(on_replica) < ROUTED, "routing was to be off");
                return Ok(None);
            }
        };
        let evidence = format!("{:.1}% on {place}", 100.0 * share);
        ensure!(share >= ROUTED, "routing was to be on, but there were only {evidence}");
        Ok(Some(evidence))
    }
}

impl Contender for Entrant {
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>> {
        self.load.run(&self.runtime, LEAD_IN)?;
        self.server.take_ledger()?;
        let burst = self.load.run(&self.runtime, time)?;
        let seen = self.server.take_ledger()?;
        self.sent += burst.requests;
        self.seen.add(&seen);
        let (requests, seconds) = (burst.requests as f64, burst.elapsed.as_secs_f64());
        Ok(vec![
            burst.cpu.as_secs_f64() * 1e6 / requests,
            requests / seconds,
            burst.latency_micros.median(),
            burst.latency_micros.quantile(0.99),
            100.0 * seen.cpu_seconds / seconds,
        ])
    }

    fn verify(&self) -> Result<String> {
        let (sent, received) = (self.sent as u64, self.seen.count(|_, _| true));
        // On a busy machine a node can look hung, and a few reads are then sent again.
        let is_once_each = (sent..=sent + sent / 100).contains(&received);
        ensure!(is_once_each, "the server received {received} requests for {sent} calls");
        let signed = self.seen.signed;
        let expected = if self.setup.is_signed { received } else { 0 };
        ensure!(signed == expected, "{signed} of {received} requests were signed");

        let mut evidence =
            vec![format!("{} B", self.seen.body_bytes / received), self.verify_spread()?];
        evidence.extend(self.verify_routing()?);
        Ok(evidence.join("; "))
    }
}
