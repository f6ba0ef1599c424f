//! Discovery through the address records of one name.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;
use std::{fmt, io};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::source::Discover;
use crate::endpoint::Endpoint;
use crate::environment::Environment;
use crate::error::BoxError;

type Resolver = dyn Fn(String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> + Send + Sync;

/// Lists every A and AAAA record of a name, such as that of a headless Kubernetes service.
///
/// Each address becomes a node `scheme://ip:port`. A lookup that fails or finds nothing is an
/// error, so the last good list stays in use.
///
/// ```no_run
/// use alternator_lb::{Balancer, Dns};
///
/// # async fn example() -> Result<(), alternator_lb::Error> {
/// let pods = Dns::new("http://cache.shop.svc.cluster.local:8080".parse()?);
/// let balancer = Balancer::builder(pods).connect().await?;
/// # Ok(())
/// # }
/// ```
pub struct Dns {
    name: Endpoint,
    ttl: Duration,
    resolver: Box<Resolver>,
    answer: Option<(Instant, Vec<Endpoint>)>,
}

impl Dns {
    /// Looks up the host of `name`. The nodes take its scheme and port.
    pub fn new(name: Endpoint) -> Self {
        Self {
            name,
            ttl: Duration::from_secs(5),
            resolver: Box::new(|host| ask_the_system(host).boxed()),
            answer: None,
        }
    }

    /// How long a good answer is reused. The default is 5 seconds; with zero, every poll is a
    /// lookup. The records' own TTL plays no part, since the system's resolver does not tell it.
    #[must_use]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = ttl;
        self
    }

    /// Looks the name up with `resolve`. The default is the system's resolver.
    #[must_use]
    pub fn resolver<F>(mut self, resolve: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Vec<IpAddr>>> + Send + 'static,
    {
        self.resolver = Box::new(move |host| resolve(host).boxed());
        self
    }

    async fn look_up(&self) -> Result<Vec<Endpoint>, String> {
        let (scheme, host, port) = (self.name.transport(), self.name.host(), self.name.port());
        let records = (self.resolver)(host.to_owned())
            .await
            .map_err(|error| format!("cannot resolve {host}: {error}"))?;
        // Filtering resolvers answer 0.0.0.0 for a blocked name, and that would dial this host.
        let addresses: BTreeSet<_> =
            records.iter().map(IpAddr::to_canonical).filter(|ip| !ip.is_unspecified()).collect();
        if addresses.is_empty() {
            return Err(format!("{host} has no usable A or AAAA record"));
        }
        let node = |ip: &IpAddr| Endpoint::from_parts(scheme, &ip.to_string(), port);
        Ok(addresses.iter().map(node).collect())
    }
}

async fn ask_the_system(host: String) -> io::Result<Vec<IpAddr>> {
    let addresses = Environment::default().resolve(&host, 0).await?;
    Ok(addresses.into_iter().map(|address| address.ip()).collect())
}

impl Discover for Dns {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        if let Some((time, nodes)) = &self.answer
            && time.elapsed() < self.ttl
        {
            return Ok(nodes.clone());
        }
        let nodes = self.look_up().await?;
        self.answer = Some((Instant::now(), nodes.clone()));
        Ok(nodes)
    }
}

impl fmt::Debug for Dns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dns")
            .field("name", &self.name)
            .field("ttl", &self.ttl)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use tokio::sync::watch;
    use tokio::time::{advance, sleep};

    use super::*;
    use crate::Balancer;

    /// The records of `cache.test`; `None` while the name server is down.
    type Records = Option<&'static [&'static str]>;

    fn zone(records: &'static [&'static str]) -> (watch::Sender<Records>, Dns) {
        let (zone, records) = watch::channel(Some(records));
        let dns = Dns::new("https://cache.test:8443".parse().unwrap()).resolver(move |host| {
            assert_eq!(host, "cache.test");
            let addresses = |ips: &[&str]| ips.iter().map(|ip| ip.parse().unwrap()).collect();
            let records = records.borrow().map(addresses);
            ready(records.ok_or_else(|| io::Error::other("SERVFAIL")))
        });
        (zone, dns)
    }

    fn ids(nodes: &[Endpoint]) -> Vec<&str> {
        nodes.iter().map(Endpoint::id).collect()
    }

    #[tokio::test]
    async fn each_address_of_either_family_becomes_one_node() {
        let (_zone, mut dns) = zone(&["::1", "127.0.0.2", "::ffff:127.0.0.2", "127.0.0.1"]);
        assert_eq!(
            ids(&dns.discover().await.unwrap()),
            ["https://127.0.0.1:8443", "https://127.0.0.2:8443", "https://[::1]:8443"]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_reused_until_it_expires() {
        let (zone, mut dns) = zone(&["127.0.0.1"]);
        dns.discover().await.unwrap();
        zone.send_replace(Some(&["127.0.0.2"]));

        advance(Duration::from_millis(4999)).await;
        assert_eq!(ids(&dns.discover().await.unwrap()), ["https://127.0.0.1:8443"]);
        advance(Duration::from_millis(1)).await;
        assert_eq!(ids(&dns.discover().await.unwrap()), ["https://127.0.0.2:8443"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_or_empty_lookup_keeps_the_last_good_list() {
        let (zone, dns) = zone(&["127.0.0.1"]);
        let balancer = Balancer::builder(dns).connect().await.unwrap();
        let mut membership = balancer.membership();
        let bad_answers: [(Records, _); 3] = [
            (None, "cannot resolve cache.test: SERVFAIL"),
            (Some(&[]), "cache.test has no usable A or AAAA record"),
            (Some(&["0.0.0.0"]), "cache.test has no usable A or AAAA record"),
        ];
        for (records, error) in bad_answers {
            zone.send_replace(records);
            sleep(Duration::from_secs(70)).await;
            assert_eq!(balancer.stats().discovery.last_error.unwrap(), error);
            assert_eq!(ids(&membership.nodes()), ["https://127.0.0.1:8443"]);
        }

        zone.send_replace(Some(&["127.0.0.2"]));
        sleep(Duration::from_secs(70)).await;
        assert_eq!(ids(&membership.changed().await.unwrap()), ["https://127.0.0.2:8443"]);
        assert_eq!(balancer.stats().discovery.last_error, None);
    }

    #[tokio::test]
    async fn the_system_resolver_finds_localhost() {
        let nodes = Dns::new("localhost:81".parse().unwrap()).discover().await.unwrap();
        assert!(ids(&nodes).contains(&"http://127.0.0.1:81"), "{nodes:?}");
    }
}
