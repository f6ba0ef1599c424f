//! Peers that choose by load. They send over the baseline's connections, and never retry.

use std::sync::{Arc, Mutex};

use alternator_lb::{ErrorKind, Stats};
use fastrand::Rng;
use tower::balance::p2c::Balance;
use tower::discover::ServiceList;
use tower::load::{CompleteOnResponse, PeakEwmaDiscover};
use tower::util::BoxService;
use tower::{BoxError, Service, ServiceExt, service_fn};

use super::{RoundRobin, Subject};
use crate::network::Network;
use crate::trace::Outcome;
use crate::world::{Call, World, ms, secs};

/// Takes the node with the fewest requests of all, as nginx's `least_conn` does.
pub struct LeastRequests {
    connections: RoundRobin,
    /// By node, the requests in flight. Ties are broken at random.
    state: Mutex<(Vec<usize>, Rng)>,
}

impl Subject for LeastRequests {
    async fn start(world: &World, network: &Network, client: usize) -> Self {
        Self {
            connections: RoundRobin::start(world, network, client).await,
            state: Mutex::new((vec![0; world.nodes.len()], random(world, client))),
        }
    }

    async fn call(&self, id: usize, _call: &Call) -> Outcome {
        let node = {
            let (loads, random) = &mut *self.state.lock().unwrap();
            let node = (0..loads.len()).min_by_key(|&node| (loads[node], random.u32(..))).unwrap();
            loads[node] += 1;
            node
        };
        let is_ok = self.connections.send_to(node, id).await;
        self.state.lock().unwrap().0[node] -= 1;
        outcome(is_ok)
    }

    fn stats(&self) -> Option<Stats> {
        None
    }
}

/// tower's own `Balance`, with a first guess of 30 ms and a decay of 10 s.
pub struct PeakEwma(tokio::sync::Mutex<BoxService<usize, bool, BoxError>>);

impl Subject for PeakEwma {
    async fn start(world: &World, network: &Network, client: usize) -> Self {
        let connections = Arc::new(RoundRobin::start(world, network, client).await);
        let service = |node| {
            let connections = Arc::clone(&connections);
            service_fn(move |id| {
                let connections = Arc::clone(&connections);
                async move { Ok::<_, BoxError>(connections.send_to(node, id).await) }
            })
        };
        let nodes = ServiceList::new((0..world.nodes.len()).map(service).collect::<Vec<_>>());
        let nodes = PeakEwmaDiscover::new(nodes, ms(30), secs(10), CompleteOnResponse::default());
        let balance = Balance::from_rng(nodes, Seeded(random(world, client)));
        Self(BoxService::new(balance).into())
    }

    async fn call(&self, id: usize, _call: &Call) -> Outcome {
        let reply = self.0.lock().await.ready().await.unwrap().call(id);
        outcome(reply.await.unwrap())
    }

    fn stats(&self) -> Option<Stats> {
        None
    }
}

struct Seeded(Rng);

impl tower::util::rng::Rng for Seeded {
    fn next_u64(&mut self) -> u64 {
        self.0.u64(..)
    }
}

fn random(world: &World, client: usize) -> Rng {
    Rng::with_seed(world.seed_of(client))
}

fn outcome(is_ok: bool) -> Outcome {
    let failed = Outcome::Failed { kind: ErrorKind::Service, may_have_run: true };
    if is_ok { Outcome::Ok } else { failed }
}
