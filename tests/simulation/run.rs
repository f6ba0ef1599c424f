//! Running a world, on a runtime of its own whose clock is paused.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use alternator_lb::{NodeState, Stats};
use tokio::runtime::{Builder, Handle};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until, timeout};

use crate::clients::{Library, RoundRobin, Subject};
use crate::network::Network;
use crate::trace::{Change, Outcome, Trace};
use crate::world::{Call, Paused, STRANGERS, World, ms, node_at, secs};

/// Short enough that no ejection falls between two looks at `stats()`.
const SAMPLE_INTERVAL: Duration = ms(40);
/// How long past its deadline a call is waited for, so that one that never ends is reported.
const OVERTIME: Duration = secs(10);
/// Longer than a dial and a probe together, which may outlive the call that began them.
const SETTLING: Duration = secs(5);

/// A world, and what a client did in it.
pub struct Run {
    pub world: Arc<World>,
    pub calls: Arc<[Call]>,
    pub trace: Trace,
}

impl Run {
    pub fn of_library(world: &World) -> Self {
        Self::of::<Library>(world)
    }

    pub fn of_baseline(world: &World) -> Self {
        Self::of::<RoundRobin>(world)
    }

    pub fn of<S: Subject>(world: &World) -> Self {
        let (calls, world) = (world.calls().into(), Arc::new(world.clone()));
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let trace = runtime.unwrap().block_on(async {
            let stage =
                Stage { network: Network::new(&world, &calls), world: &world, calls: &calls };
            stage.play::<S>().await
        });
        Self { world, calls, trace }
    }

    /// The numbers of all calls.
    pub fn ids(&self) -> std::ops::Range<usize> {
        0..self.calls.len()
    }
}

struct Stage<'a> {
    world: &'a Arc<World>,
    calls: &'a Arc<[Call]>,
    network: Network,
}

impl Stage<'_> {
    async fn play<S: Subject>(&self) -> Trace {
        tokio::spawn(self.network.clone().drive());
        let own_tasks = Handle::current().metrics().num_alive_tasks();
        let mut clients = Vec::new();
        for client in 0..self.world.clients {
            clients.push(Arc::new(S::start(self.world, &self.network, client).await));
        }
        tokio::select! {
            biased;
            () = self.watch(&clients) => {}
            () = self.make_calls(&clients) => {}
        }

        sleep(SETTLING).await;
        let stats: Vec<Stats> = clients.iter().filter_map(|client| client.stats()).collect();
        let idle_connections = self.connections_left_idle().await;
        drop(clients);
        sleep(SETTLING).await;

        self.network.trace(|trace| {
            // Connections that are still open will write to their records when they are dropped.
            let connections = trace.connections.clone();
            let mut trace = std::mem::replace(trace, Trace { connections, ..Trace::default() });
            trace.hedges = stats.iter().map(|stats| stats.hedges).collect();
            let nodes = stats.iter().flat_map(|stats| &stats.nodes);
            let leftovers = &mut trace.leftovers;
            leftovers.leases = nodes.map(|node| u64::from(node.in_flight)).sum();
            leftovers.idle_connections = idle_connections;
            leftovers.connections = trace.connections.iter().filter(|c| c.closed.is_none()).count();
            leftovers.tasks = Handle::current().metrics().num_alive_tasks() - own_tasks;
            trace
        })
    }

    /// Waiting out the default `idle_timeout` would cost more than the rest of a run.
    async fn connections_left_idle(&self) -> usize {
        let idle_timeout = self.world.settings.idle_timeout;
        if idle_timeout > SETTLING {
            return 0;
        }
        sleep(2 * idle_timeout).await;
        self.network.trace(|trace| {
            let used: BTreeSet<_> = trace.attempts.iter().map(|it| it.connection).collect();
            used.iter().filter(|&&index| trace.connections[index].closed.is_none()).count()
        })
    }

    /// Records every change in the nodes' states, for ever.
    async fn watch<S: Subject>(&self, clients: &[Arc<S>]) {
        let mut known = vec![[None::<NodeState>; STRANGERS.end]; clients.len()];
        loop {
            for (client, known) in known.iter_mut().enumerate() {
                let Some(stats) = clients[client].stats() else {
                    return std::future::pending().await;
                };
                let mut states = [None; STRANGERS.end];
                for node in &stats.nodes {
                    states[node_at(node.endpoint.host().parse().unwrap())] = Some(node.state);
                }
                let nodes = (0..self.world.nodes.len()).chain(STRANGERS);
                for node in nodes.filter(|&node| states[node] != known[node]) {
                    let at = self.network.now();
                    let change = Change { at, client, node, state: states[node] };
                    self.network.trace(|trace| trace.changes.push(change));
                }
                *known = states;
            }
            sleep(SAMPLE_INTERVAL).await;
        }
    }

    async fn make_calls<S: Subject>(&self, clients: &[Arc<S>]) {
        let mut callers = JoinSet::new();
        let mut first = 0;
        for turns in self.calls.chunk_by(|_, next| next.follows) {
            if turns[0].at > self.network.now() {
                sleep_until(self.network.instant(turns[0].at)).await;
            }
            let caller = Caller {
                client: Arc::clone(&clients[turns[0].client]),
                world: Arc::clone(self.world),
                network: self.network.clone(),
            };
            let (calls, ids) = (Arc::clone(self.calls), first..first + turns.len());
            first = ids.end;
            callers.spawn(async move {
                for id in ids {
                    caller.make(id, &calls[id]).await;
                }
            });
            // A finished task holds its memory until it is joined.
            while let Some(result) = callers.try_join_next() {
                result.expect("a call panicked");
            }
        }
        callers.join_all().await;
    }
}

struct Caller<S> {
    client: Arc<S>,
    world: Arc<World>,
    network: Network,
}

impl<S: Subject> Caller<S> {
    async fn make(&self, id: usize, call: &Call) {
        let started = self.network.now();
        let patience = call.manner.patience.unwrap_or(call.deadline() + OVERTIME);
        // Boxed, so that the library's large future is not copied into each wrapper.
        let result = self.attend(timeout(patience, Box::pin(self.client.call(id, call)))).await;
        let ended = self.network.now();
        self.network.trace(|trace| {
            let record = &mut trace.calls[id];
            (record.started, record.ended) = (started, ended);
            record.outcome = result.unwrap_or(Outcome::Cancelled);
        });
    }

    /// Polls `future` once, and from then on only while callers are not paused.
    async fn attend<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        let mut pause_ends = None;
        let mut is_first_poll = true;
        poll_fn(|context| {
            let now = self.network.now();
            let pause = self.world.pauses.iter().find(|pause| pause.during.contains(&now));
            if !std::mem::take(&mut is_first_poll)
                && let Some(pause) = pause.filter(|pause| pause.what == Paused::Callers)
            {
                let end = Box::pin(sleep_until(self.network.instant(pause.during.end)));
                std::task::ready!(pause_ends.insert(end).as_mut().poll(context));
            }
            future.as_mut().poll(context)
        })
        .await
    }
}
