//! Joins the dispatcher to the HTTP/1 transport and to the balancer's background work.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::probe::probe;
use super::request::BufferedRequest;
use super::settings::{ClientSettings, MembersListener};
use crate::balance::{Actions, ProbeResult};
use crate::balancer::{Engine, Membership, Observer, Stats};
use crate::call::{Admitted, CallSettings, Dispatcher, Job, Reply, Rollout};
use crate::endpoint::Endpoint;
use crate::environment::Environment;
use crate::error::Error;
use crate::transport::{Connector, PoolSettings, PooledExchange, Pools};

const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// How long the connections that a spike has left stay idle.
const SURPLUS_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type HttpJob<'a> = Job<'a, BufferedRequest>;
pub(crate) type HttpReply = Reply<PooledExchange>;

/// A running client. Background tasks may hold it, since it does not keep them alive.
pub(crate) struct Core {
    engine: Arc<Engine>,
    dispatcher: Dispatcher<Pools>,
    pools: Arc<Pools>,
    probe_target: Option<http::Uri>,
    environment: Environment,
    members_listener: Option<MembersListener>,
}

impl Core {
    pub(super) fn new(
        engine: &Arc<Engine>,
        settings: ClientSettings,
        connector: Connector,
    ) -> Result<Arc<Self>, Error> {
        let old_balancer = settings.call.rollout.as_ref().map(Rollout::old_balancer);
        old_balancer.map_or(Ok(()), |node| connector.check(node))?;
        let pool = PoolSettings {
            max_connections: settings.max_connections_per_node,
            max_age: settings.max_connection_age,
            random: settings.balancer.environment.random.clone(),
        };
        let pools = Arc::new(Pools::new(connector, pool));
        pools.set_nodes(old_balancer);
        let probe_target = settings.probe_target()?;
        let (environment, engine) = (settings.balancer.environment, || Arc::clone(engine));
        let core = Arc::new(Self {
            probe_target,
            dispatcher: Dispatcher::new(
                engine(),
                pools.clone(),
                settings.call,
                environment.clone(),
            ),
            engine: engine(),
            pools,
            environment,
            members_listener: settings.members_listener,
        });
        let (shared, idle_timeout) = (Arc::clone(&core), settings.idle_timeout);
        core.engine.keep_running(move || Arc::clone(&shared).sweep_forever(idle_timeout));
        Ok(core)
    }

    /// Starts the deadline of `job`, and waits for its turn.
    pub(crate) fn admit(&self, job: &HttpJob<'_>) -> impl Future<Output = Result<Admitted, Error>> {
        self.dispatcher.admit(&job.options, job.request.body.len())
    }

    /// Runs `job` to its last response, whatever the status. Safe to cancel.
    pub(crate) fn run(
        &self,
        job: &HttpJob<'_>,
        admitted: Admitted,
    ) -> impl Future<Output = Result<Box<HttpReply>, Error>> {
        self.dispatcher.run(job, admitted)
    }

    /// Runs `task` until it ends or the client does. It must not hold a public handle.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.engine.spawn(task);
    }

    pub(crate) fn settings(&self) -> &CallSettings {
        self.dispatcher.settings()
    }

    pub(crate) fn environment(&self) -> &Environment {
        &self.environment
    }

    pub(crate) fn membership(&self) -> Membership {
        self.engine.membership()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.engine.stats(self)
    }

    pub(super) fn close_pools(&self) {
        self.pools.set_nodes([]);
    }

    async fn sweep_forever(self: Arc<Self>, idle_timeout: Duration) {
        let interval = (idle_timeout / 4).clamp(Duration::from_millis(1), LONGEST_SWEEP_INTERVAL);
        let max_sweeps = idle_timeout.div_duration_f64(interval).ceil() as u32;
        let surplus_sweeps = SURPLUS_TIMEOUT.div_duration_f64(interval) as u32;
        // After a move to another runtime, connections that the last one watched would never wake.
        self.pools.sweep(0, 0);
        loop {
            sleep(interval).await;
            self.pools.sweep(max_sweeps, surplus_sweeps);
            self.dispatcher.measure_traffic();
        }
    }
}

impl Observer for Core {
    fn prepare(&self, members: &Arc<[Endpoint]>) {
        self.members_listener.iter().for_each(|listener| listener(members));
        let old_balancer = self.settings().rollout.as_ref().map(Rollout::old_balancer);
        self.pools.set_nodes(members.iter().chain(old_balancer));
    }

    fn after_tick(self: Arc<Self>, actions: Actions) {
        for node in actions.probes {
            let core = Arc::clone(&self);
            self.spawn(async move {
                let result = probe(&node, &core.pools, core.probe_target.as_ref()).await;
                if result == ProbeResult::Refused {
                    core.pools.close_idle(node.endpoint());
                }
                *node.probe_result.lock() = Some(result);
            });
        }
    }

    fn add_stats(&self, stats: &mut Stats) {
        for node in &mut stats.nodes {
            node.connections = self.pools.connections(&node.endpoint);
        }
        self.dispatcher.add_stats(stats);
    }
}
