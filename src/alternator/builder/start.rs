//! Checking the settings, and putting the parts together.

use std::sync::Arc;

use super::AlternatorBuilder;
#[cfg(feature = "sigv4")]
use crate::alternator::auth::Signing;
use crate::alternator::encoding::Encoding;
use crate::alternator::handle::{Alternator, Shared};
use crate::alternator::local_nodes::LocalNodes;
use crate::alternator::pipeline::Pipeline;
use crate::alternator::refusals::RefusedSignatures;
use crate::alternator::routing::{Affinity, Router, RoutingSettings, SharedIndex};
use crate::client::{ClientSettings, Owner};
use crate::endpoint::Endpoint;
use crate::error::{Error, require};
use crate::transport::Connector;

/// Valid settings, before anything has been started.
struct Plan {
    settings: ClientSettings,
    connector: Connector,
    nodes: Nodes,
    layer: Layer,
}

enum Nodes {
    Fixed(Vec<Endpoint>),
    Discovered(LocalNodes),
}

/// What an `Alternator` adds to a `Client`.
struct Layer {
    routing: RoutingSettings,
    index: Arc<SharedIndex>,
    encoding: Encoding,
    refusals: Arc<RefusedSignatures>,
    #[cfg(feature = "sigv4")]
    signing: Signing,
}

impl AlternatorBuilder {
    /// Starts the balancer, and returns once the first list of nodes is in.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or no seed gives a list. The error then names each seed and what
    /// went wrong with it.
    pub async fn connect(self) -> Result<Alternator, Error> {
        let Plan { settings, connector, nodes, layer } = self.plan()?;
        Ok(layer.over(match nodes {
            Nodes::Fixed(nodes) => Owner::start(settings, connector, nodes).await?,
            Nodes::Discovered(nodes) => Owner::start(settings, connector, nodes).await?,
        }))
    }

    /// Starts the balancer without waiting. Requests wait for the first list, up to their deadline.
    ///
    /// # Errors
    ///
    /// If a setting is invalid, or this is called outside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Alternator, Error> {
        let Plan { settings, connector, nodes, layer } = self.plan()?;
        Ok(layer.over(match nodes {
            Nodes::Fixed(nodes) => Owner::start_lazy(settings, connector, nodes)?,
            Nodes::Discovered(nodes) => Owner::start_lazy(settings, connector, nodes)?,
        }))
    }

    fn plan(self) -> Result<Plan, Error> {
        self.client.balancer.check_refusal()?;
        let lists: Result<Vec<_>, _> =
            self.seeds.iter().map(|list| Endpoint::parse_list(list)).collect();
        let seeds = lists?.concat();
        require(!seeds.is_empty(), "seed", "at least one is needed")?;
        self.routing.validate()?;
        let layer = Layer {
            index: Arc::new(self.routing.index()),
            routing: self.routing,
            refusals: Arc::new(RefusedSignatures::new()),
            encoding: Encoding::new(&self.encoding)?,
            #[cfg(feature = "sigv4")]
            signing: Signing::new(self.signing, &seeds[0])?,
        };

        let mut settings = self.client;
        settings.probe_path = Some("/".to_owned());
        let index = Arc::clone(&layer.index);
        settings.members_listener = Some(Arc::new(move |members| index.update(members)));
        let (refusals, scope) = (Arc::clone(&layer.refusals), self.scope.clone());
        settings.stats_hook = Some(Arc::new(move |stats, tier| {
            stats.refused_signatures = refusals.count();
            stats.scope = scope.as_ref().and_then(|scope| scope.describe(tier));
        }));
        let connector = settings.connector()?;
        let zone = settings.balancer.policy.zones.as_ref().map(|zones| zones.local());
        let nodes = if self.skips_discovery {
            require(self.scope.is_none(), "scope", "it has no effect with `without_discovery`")?;
            require(zone.is_none(), "zones", "it has no effect with `without_discovery`")?;
            seeds.iter().try_for_each(|seed| connector.check(seed))?;
            // Named as discovery would name them, so that spelling does not move keys.
            Nodes::Fixed(
                seeds
                    .iter()
                    .map(|seed| Endpoint::from_parts(seed.transport(), seed.host(), seed.port()))
                    .collect(),
            )
        } else {
            let (scope, has_affinity) =
                (self.scope.unwrap_or_default(), layer.routing.affinity != Affinity::None);
            let translation = settings.balancer.translation.clone();
            Nodes::Discovered(LocalNodes::new(
                &seeds,
                &scope,
                zone,
                has_affinity,
                connector.clone(),
                translation,
            )?)
        };
        Ok(Plan { settings, connector, nodes, layer })
    }
}

impl Layer {
    fn over(self, client: Arc<Owner>) -> Alternator {
        let core = client.core();
        let pipeline = Arc::new(Pipeline {
            core: Arc::clone(core),
            encoding: Arc::new(self.encoding),
            refusals: self.refusals,
            #[cfg(feature = "sigv4")]
            signing: self.signing.start(core),
        });
        let router = self.routing.reads_keys().then(|| {
            let (router, learning) =
                Router::new(self.routing, Arc::clone(&pipeline), core.environment().random.clone());
            core.keep_running(learning);
            router
        });
        Alternator(Arc::new(Shared { client, pipeline, router, index: self.index }))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{ErrorKind, Placement, Scope, Zones};

    #[test]
    fn settings_that_are_invalid_or_would_be_ignored_are_refused_by_name() {
        let seeded = || Alternator::builder().seed("127.0.0.1");
        #[cfg(feature = "sigv4")]
        let key = |id| crate::Credentials::new(id, "secret");
        for (builder, name) in [
            (Alternator::builder(), "seed"),
            (seeded().without_discovery().scope(Scope::cluster()), "scope"),
            (seeded().without_discovery().zones(Zones::prefer("a")), "zones"),
            (seeded().placement(Placement::Official), "placement"),
            (seeded().partition_key("t", "id"), "partition_key"),
            (seeded().token_aware().partition_key("no such name", "id"), "partition_key"),
            (seeded().token_aware().partition_key("t", ""), "partition_key"),
            (seeded().table_refresh_interval(Duration::from_secs(1)), "table_refresh_interval"),
            (
                seeded().token_aware().table_refresh_interval(Duration::ZERO),
                "table_refresh_interval",
            ),
            (seeded().user_agent("a\nb"), "user_agent"),
            #[cfg(feature = "compression")]
            (seeded().compress_requests(crate::Compression::gzip().level(10)), "compress_requests"),
            #[cfg(feature = "compression")]
            (
                seeded().compress_responses(crate::Compression::gzip().level(1)),
                "compress_responses",
            ),
            #[cfg(feature = "sigv4")]
            (seeded().credentials(key("a/b")), "credentials"),
            #[cfg(feature = "sigv4")]
            (
                seeded().credentials(key("a")).credentials_provider(std::future::pending),
                "credentials_provider",
            ),
            #[cfg(feature = "sigv4")]
            (seeded().region("a b"), "region"),
        ] {
            let error = builder.plan().err().unwrap();
            assert_eq!(error.kind(), ErrorKind::Config);
            assert!(error.to_string().contains(&format!("setting `{name}`")), "{error}");
        }
    }
}
