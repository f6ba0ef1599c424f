//! Joins the dispatcher to the transports and to the balancer's background work.

use std::mem::DropGuard;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::checker::Checker;
use super::defaults::RequestDefaults;
use super::health_check::HealthCheck;
use super::probe::Probe;
use super::request::BufferedRequest;
use super::settings::{ClientSettings, MembersListener, StatsHook};
use crate::balance::{Actions, PickRequest, ProbeResult};
use crate::balancer::{Engine, Membership, Observer, Stats};
use crate::call::{
    Admitted, CallSettings, Dispatcher, Job, Reply, RequestSource, Rollout, SourceFor,
};
use crate::endpoint::Endpoint;
use crate::environment::Environment;
use crate::error::Error;
use crate::transport::{AnyExchange, Connector, PoolSettings, Transports};

const DRAIN_POLL: Duration = Duration::from_millis(10);
const LONGEST_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) type HttpJob<'a> = Job<'a, BufferedRequest>;
pub(crate) type HttpReply = Reply<AnyExchange>;

/// A running client. Background tasks may hold it, since it does not keep them alive.
pub(crate) struct Core {
    engine: Arc<Engine>,
    dispatcher: Dispatcher<Transports>,
    pools: Arc<Transports>,
    probe: Probe,
    defaults: RequestDefaults,
    environment: Environment,
    members_listener: Option<MembersListener>,
    stats_hook: Option<StatsHook>,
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
            idle_timeout: settings.idle_timeout,
            ping_interval: settings.ping_interval,
            max_age: settings.max_connection_age,
            random: settings.balancer.environment.random.clone(),
        };
        let pools = Arc::new(Transports::new(connector, pool));
        pools.set_nodes(old_balancer);
        let defaults = settings.defaults;
        let probe = match settings.probe_path {
            Some(path) => Probe::of(&HealthCheck::get(path), "probe_path", &defaults)?,
            None => Probe::any_answer(&defaults)?,
        };
        let (environment, engine) = (settings.balancer.environment, || Arc::clone(engine));
        if let Some(check) = settings.health_check {
            let checker = Arc::new(Checker {
                probe: Probe::of(&check, "health_check", &defaults)?,
                settings: check,
                engine: engine(),
                pools: Arc::clone(&pools),
                random: environment.random.clone(),
            });
            engine().keep_running(move || Arc::clone(&checker).run());
        }
        let core = Arc::new(Self {
            probe,
            defaults,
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
            stats_hook: settings.stats_hook,
        });
        let (shared, idle_timeout) = (Arc::clone(&core), settings.idle_timeout);
        core.engine.keep_running(move || Arc::clone(&shared).sweep_forever(idle_timeout));
        Ok(core)
    }

    /// Starts the deadline of `job`, and waits for its turn.
    pub(crate) fn admit<R: RequestSource>(
        &self,
        job: &Job<'_, R>,
    ) -> impl Future<Output = Result<Admitted, Error>> {
        self.dispatcher.admit(job)
    }

    /// Runs `job` to its last response, whatever the status. Safe to cancel.
    pub(crate) fn run<R: SourceFor<Transports>>(
        &self,
        job: &Job<'_, R>,
        admitted: Admitted,
    ) -> impl Future<Output = Result<Box<HttpReply>, Error>> {
        self.dispatcher.run(job, admitted)
    }

    /// See [`Engine::keep_running`].
    pub(crate) fn keep_running<F>(&self, start: impl Fn() -> F + Send + Sync + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.engine.keep_running(start);
    }

    /// See [`Engine::wait_for_task`].
    #[cfg(feature = "sigv4")]
    pub(crate) async fn wait_for_task<T>(&self, result: impl Future<Output = T>) -> T {
        self.engine.wait_for_task(result).await
    }

    pub(crate) fn settings(&self) -> &CallSettings {
        self.dispatcher.settings()
    }

    pub(crate) fn defaults(&self) -> &RequestDefaults {
        &self.defaults
    }

    /// Where a read with this key would go now.
    pub(super) fn owner_of(&self, key: u64) -> Option<Endpoint> {
        self.engine.fleet().choose(&PickRequest { key: Some(key), ..PickRequest::default() })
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

    /// Refuses new calls, and completes when no call or stream is left.
    pub(super) async fn drain(&self) {
        self.engine.close();
        while !self.dispatcher.is_idle() || self.engine.fleet().has_leases() {
            sleep(DRAIN_POLL).await;
        }
    }

    /// Spares the first requests to each node of the first tier the HTTP/2 handshake.
    #[cfg(feature = "http2")]
    pub(crate) fn preconnect(&self) {
        /// A larger fleet is dialled on demand, since a client may never need most of it.
        const MAX_NODES: usize = 64;
        let (members, tier) = (self.engine.fleet().members(), self.engine.fleet().tier());
        let nodes = members.iter().filter(|node| node.rank().tier <= tier);
        if nodes.clone().count() <= MAX_NODES {
            nodes.for_each(|node| self.pools.preconnect(node));
        }
    }

    pub(super) fn close_pools(&self) {
        self.pools.set_nodes([]);
    }

    async fn sweep_forever(self: Arc<Self>, idle_timeout: Duration) {
        let interval = (idle_timeout / 4).clamp(Duration::from_millis(1), LONGEST_SWEEP_INTERVAL);
        loop {
            sleep(interval).await;
            self.pools.sweep(idle_timeout);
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
            // The node is not probed again without a result, so a task that is dropped gives one too.
            let mut report = DropGuard::new((node, None), |(node, result)| {
                *node.probe_result.lock() = result.or(Some(ProbeResult::Failed));
            });
            let core = Arc::clone(&self);
            self.engine.spawn(async move {
                let (node, result) = &mut *report;
                *result = core.probe.send(node, &core.pools).await;
                if *result == Some(ProbeResult::Refused) {
                    core.pools.close_idle(node.endpoint());
                }
            });
        }
    }

    fn add_stats(&self, stats: &mut Stats) {
        for node in stats.nodes.iter_mut().chain(&mut stats.old_balancer) {
            node.connections = self.pools.connections(&node.endpoint);
        }
        self.dispatcher.add_stats(stats);
        self.stats_hook.iter().for_each(|hook| hook(stats, self.engine.fleet().tier()));
    }
}
