//! The settings of an [`Alternator`].

mod start;

use std::fmt;
use std::time::Duration;

#[cfg(feature = "sigv4")]
use super::auth::{Credentials, SigningSettings};
#[cfg(feature = "compression")]
use super::encoding::Compression;
use super::encoding::EncodingSettings;
use super::handle::Alternator;
use super::local_nodes::Scope;
use super::routing::{Affinity, Placement, RoutingSettings};
use crate::balancer::balancer_options;
use crate::client::{ClientSettings, client_options};

/// Configures an [`Alternator`].
///
/// A setting that is invalid, or has no effect beside the others, is refused by name when the
/// balancer is started.
#[derive(Clone, Default)]
pub struct AlternatorBuilder {
    pub(crate) seeds: Vec<String>,
    pub(crate) scope: Option<Scope>,
    pub(crate) skips_discovery: bool,
    client: ClientSettings,
    pub(crate) routing: RoutingSettings,
    pub(crate) encoding: EncodingSettings,
    #[cfg(feature = "sigv4")]
    pub(crate) signing: SigningSettings,
}

impl Alternator {
    /// Starts to configure a balancer. It needs at least one [seed](AlternatorBuilder::seed).
    #[must_use]
    pub fn builder() -> AlternatorBuilder {
        AlternatorBuilder::default()
    }
}

impl AlternatorBuilder {
    /// Adds a node from which to discover the others, or a comma-separated list of them.
    ///
    /// `10.0.0.1`, `db.example:8000`, `[::1]:8000` and `https://db.example:8043` all work. Without
    /// a scheme it is HTTP, on port 8000 unless one is given. Discovered nodes share their seed's
    /// scheme and port. A seed gets traffic only while it is listed itself.
    #[must_use]
    pub fn seed(self, seed: impl AsRef<str>) -> Self {
        self.seeds([seed])
    }

    /// Adds several [seeds](Self::seed).
    #[must_use]
    pub fn seeds(mut self, seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.seeds.extend(seeds.into_iter().map(|seed| seed.as_ref().to_owned()));
        self
    }

    /// Which nodes take the traffic. The default is [`Scope::cluster`].
    #[must_use]
    pub fn scope(mut self, scope: Scope) -> Self {
        self.scope = Some(scope);
        self
    }

    /// Balances over the seeds themselves, and never asks for `/localnodes`. This is for nodes
    /// whose listed addresses cannot be reached, and for other implementations of DynamoDB.
    #[must_use]
    pub fn without_discovery(mut self) -> Self {
        self.skips_discovery = true;
        self
    }

    /// Which writes go to their partition's own coordinator. The default is [`Affinity::None`].
    ///
    /// The name of a table's partition key comes from [`partition_key`](Self::partition_key), or
    /// from a DescribeTable in the background. Until it is known, writes are balanced as usual.
    #[must_use]
    pub fn affinity(mut self, affinity: Affinity) -> Self {
        self.routing.affinity = affinity;
        self
    }

    /// How [`affinity`](Self::affinity) chooses a coordinator. The default is [`Placement::Ring`].
    #[must_use]
    pub fn placement(mut self, placement: Placement) -> Self {
        self.routing.placement = placement;
        self
    }

    /// Names a table's partition key, so that its first request is routed, and so that affinity
    /// and hot partitions need no DescribeTable for it.
    #[must_use]
    pub fn partition_key(mut self, table: impl Into<String>, attribute: impl Into<String>) -> Self {
        self.routing.preset_keys.insert(table.into(), attribute.into());
        self
    }

    /// Sends each request to a node that holds its data, which saves a hop. Off by default.
    ///
    /// **Experimental:** this follows ScyllaDB's source, and has not met a real cluster.
    ///
    /// It covers single items, batches, and queries of tables and indexes. A write under
    /// [`affinity`](Self::affinity) goes to one fixed replica, except with
    /// [`Placement::Official`] and [`Placement::Python`], which keep agreeing with the other clients.
    ///
    /// Placement is read in the background from `system.local`, `system.peers`, `system.tablets`
    /// and `system.token_ring`, on which the role needs `SELECT`. No request waits for it or fails
    /// for want of it; [`Alternator::token_routing`](crate::Alternator::token_routing) says how it
    /// stands. The maps of all tables take at most 64 MiB.
    #[must_use]
    pub fn token_aware(mut self) -> Self {
        self.routing.token_aware = true;
        self
    }

    /// Counts requests by partition, for
    /// [`Alternator::hot_partitions`](crate::Alternator::hot_partitions). Off by default.
    ///
    /// It takes at most 200 KiB for each table. A table is forgotten after ten minutes without use.
    #[must_use]
    pub fn track_hot_partitions(mut self) -> Self {
        self.routing.hot_partitions = true;
        self
    }

    /// How often the key and the placement of a table in use are read again, less a random part
    /// of up to a quarter. The default is a minute. At most 1,024 tables are followed at once.
    #[must_use]
    pub fn table_refresh_interval(mut self, interval: Duration) -> Self {
        self.routing.refresh_interval = Some(interval);
        self
    }

    /// Signs requests with a fixed key. By default they are not signed.
    ///
    /// Needs the feature `sigv4`.
    #[cfg(feature = "sigv4")]
    #[must_use]
    pub fn credentials(mut self, credentials: Credentials) -> Self {
        self.signing.credentials = Some(credentials);
        self
    }

    /// Signs requests with a key that changes.
    ///
    /// `provider` is called for the first request, after five minutes, halfway to the key's
    /// [expiry](Credentials::expires_at), and when the server refuses the key. Only requests that
    /// have no unexpired key wait for it, within their deadline, and they fail with
    /// [`ErrorKind::Credentials`](crate::ErrorKind::Credentials) if it does. A call is abandoned
    /// after 30 seconds.
    ///
    /// Needs the feature `sigv4`.
    #[cfg(feature = "sigv4")]
    #[must_use]
    pub fn credentials_provider<F>(
        mut self,
        provider: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Credentials, crate::BoxError>> + Send + 'static,
    {
        self.signing.provider = Some(std::sync::Arc::new(move || Box::pin(provider())));
        self
    }

    /// The region named in signatures. Alternator accepts any; the default is `us-east-1`.
    ///
    /// Needs the feature `sigv4`.
    #[cfg(feature = "sigv4")]
    #[must_use]
    pub fn region(mut self, region: impl Into<String>) -> Self {
        self.signing.region = Some(region.into());
        self
    }

    /// Compresses requests, other than those that arrive signed or encoded. Off by default.
    ///
    /// Needs the feature `compression`.
    #[cfg(feature = "compression")]
    #[must_use]
    pub fn compress_requests(mut self, compression: Compression) -> Self {
        self.encoding.requests = Some(compression);
        self
    }

    /// Asks for compressed responses, and expands them up to
    /// [`max_response_bytes`](Self::max_response_bytes). The server chooses the level and the
    /// threshold. Off by default.
    ///
    /// Needs the feature `compression`.
    #[cfg(feature = "compression")]
    #[must_use]
    pub fn compress_responses(mut self, compression: Compression) -> Self {
        self.encoding.responses = Some(compression);
        self
    }

    /// Removes the headers that Alternator does not read, unless a signature covers them. It keeps
    /// `Host`, `X-Amz-Target`, `X-Amz-Date`, `Authorization`, `Content-Length`,
    /// `Content-Encoding`, `Accept-Encoding` and `User-Agent`. Off by default.
    #[must_use]
    pub fn trim_headers(mut self) -> Self {
        self.encoding.trim_headers = true;
        self
    }

    /// The `User-Agent` of DynamoDB requests; empty text sends none. By default a request keeps
    /// its own, or gets `alternator-lb/<version>`. Polls and probes never have one.
    #[must_use]
    pub fn user_agent(mut self, user_agent: impl Into<String>) -> Self {
        self.encoding.user_agent = Some(user_agent.into());
        self
    }

    balancer_options!(client.balancer);
    client_options!(client);
}

/// Leaves out the seeds, since a mistyped one may hold a password.
impl fmt::Debug for AlternatorBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AlternatorBuilder")
            .field("scope", &self.scope)
            .field("routing", &self.routing)
            .field("encoding", &self.encoding)
            .finish_non_exhaustive()
    }
}
