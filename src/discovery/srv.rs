//! Discovery through DNS SRV records.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use futures_util::stream::{self, StreamExt};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData};

use super::source::Discover;
use crate::endpoint::{Endpoint, MAX_WEIGHT, Rank, Scheme};
use crate::error::BoxError;

const LOOKUPS_AT_ONCE: usize = 16;

/// Lists the targets of a name's SRV records, with their ports, weights and priorities.
///
/// Each IPv4 address of a target, or else each IPv6 address, becomes a node `scheme://ip:port`.
/// Traffic goes to the lowest priority that has a healthy node. Answers are reused for their TTL.
/// If the name has no usable record, the last good list stays in use. A target whose lookup fails
/// keeps its last addresses.
///
/// Needs the feature `srv`.
///
/// ```no_run
/// use alternator_lb::{Channel, Srv};
///
/// # async fn example() -> Result<(), alternator_lb::Error> {
/// let channel = Channel::builder(Srv::new("_grpc._tcp.catalog.example")).connect().await?;
/// # Ok(())
/// # }
/// ```
pub struct Srv {
    name: String,
    scheme: String,
    name_servers: Vec<SocketAddr>,
    /// Made at the first poll. It keeps each answer for its TTL.
    resolver: Option<TokioResolver>,
    /// What each target resolved to at the last poll.
    addresses: HashMap<Name, Vec<IpAddr>>,
    warnings: Vec<String>,
}

impl Srv {
    /// Looks up `name`, such as `_grpc._tcp.catalog.example`.
    pub fn new(name: impl Into<String>) -> Self {
        let (name, scheme) = (name.into().trim().to_owned(), "http".to_owned());
        Self {
            name,
            scheme,
            name_servers: Vec::new(),
            resolver: None,
            addresses: HashMap::new(),
            warnings: Vec::new(),
        }
    }

    /// The nodes' scheme: `http`, which is the default, `https` or `h2c`.
    #[must_use]
    pub fn scheme(mut self, scheme: impl Into<String>) -> Self {
        self.scheme = scheme.into();
        self
    }

    /// Asks this server, such as Consul's on port 8600, instead of the system's. Calls add up.
    #[must_use]
    pub fn name_server(mut self, address: SocketAddr) -> Self {
        self.name_servers.push(address);
        self
    }

    fn parse(&self) -> Result<(Name, Scheme), BoxError> {
        let name = Name::from_ascii(&self.name).ok().filter(|name| name.num_labels() > 0);
        let scheme = Scheme::named(self.scheme.trim());
        Ok((
            name.ok_or_else(|| format!("{:?} is not a DNS name", self.name))?,
            scheme
                .ok_or_else(|| format!("the scheme {:?} is not http, https or h2c", self.scheme))?,
        ))
    }

    fn new_resolver(&self) -> Result<TokioResolver, BoxError> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let mut builder = if self.name_servers.is_empty() {
            TokioResolver::builder_tokio()?
        } else {
            let config =
                ResolverConfig::from_name_servers(self.name_servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        // One family, so that a target with both is not counted twice.
        builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
        Ok(builder.build()?)
    }
}

impl Discover for Srv {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        let (name, scheme) = self.parse()?;
        let resolver = self.resolver.clone().map_or_else(|| self.new_resolver(), Ok)?;
        let resolver = &*self.resolver.insert(resolver);
        let answer = resolver.srv_lookup(name).await;
        let answer = answer.map_err(|error| format!("cannot resolve {}: {error}", self.name))?;
        let records: Vec<SRV> = answer
            .answers()
            .iter()
            .filter_map(|record| match &record.data {
                // A target of "." says that there is no such service.
                RData::SRV(srv) if !srv.target.is_root() && srv.port > 0 => Some(srv.clone()),
                _ => None,
            })
            .collect();

        let targets: Vec<_> = records.iter().map(|srv| srv.target.clone()).collect();
        let lookups = stream::iter(targets).map(|target| resolver.lookup_ip(target));
        let results: Vec<_> = lookups.buffered(LOOKUPS_AT_ONCE).collect().await;
        let (mut nodes, mut warnings, mut known) = (Vec::new(), Vec::new(), HashMap::new());
        for ((srv, (weight, rank)), result) in records.iter().zip(labels(&records)).zip(results) {
            let addresses: Vec<_> = match result {
                Ok(found) => {
                    let canonical = found.iter().map(|ip| ip.to_canonical());
                    canonical.filter(|ip| !ip.is_unspecified()).collect()
                }
                Err(error) if error.is_no_records_found() => {
                    warnings.push(format!("the SRV target {} has no address", srv.target));
                    continue;
                }
                Err(error) => {
                    warnings.push(format!("cannot resolve the SRV target {}: {error}", srv.target));
                    self.addresses.get(&srv.target).cloned().unwrap_or_default()
                }
            };
            let node = |ip| Endpoint::from_parts(scheme, &format!("{ip}"), srv.port);
            nodes.extend(addresses.iter().map(|ip| node(ip).with_weight(weight).with_rank(rank)));
            known.insert(srv.target.clone(), addresses);
        }
        if nodes.is_empty() {
            let why = warnings.first().map(|first| format!(" ({first})")).unwrap_or_default();
            let name = &self.name;
            return Err(format!("{name} has no SRV record whose target has an address{why}").into());
        }
        warnings.sort();
        (self.addresses, self.warnings) = (known, warnings);
        Ok(nodes)
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn validate_source(&self) -> Result<(), BoxError> {
        self.parse().map(drop)
    }
}

/// Each record's weight and rank. A priority's weights are scaled down if one is over the limit.
fn labels(records: &[SRV]) -> impl Iterator<Item = (u32, Rank)> {
    let mut heaviest = BTreeMap::new();
    for srv in records {
        let weight = heaviest.entry(srv.priority).or_insert(MAX_WEIGHT);
        *weight = u32::from(srv.weight).max(*weight);
    }
    records.iter().map(move |srv| {
        let tier = heaviest.range(..srv.priority).take(usize::from(Rank::OUT_OF_SCOPE) - 1).count();
        let weight = (u32::from(srv.weight) * MAX_WEIGHT / heaviest[&srv.priority]).max(1);
        (weight, Rank { tier: tier as u8, ..Rank::FIRST })
    })
}

impl fmt::Debug for Srv {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Srv").field("name", &self.name).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_keep_their_proportions_and_priorities_become_tiers() {
        let record = |(priority, weight)| SRV::new(priority, weight, 80, Name::root());
        let read = |pairs: [(u16, u16); 3]| {
            labels(&pairs.map(record)).map(|(weight, rank)| (rank.tier, weight)).collect::<Vec<_>>()
        };
        assert_eq!(read([(10, 60), (10, 0), (500, 7)]), [(0, 60), (0, 1), (1, 7)]);
        assert_eq!(read([(3, 60_000), (3, 30_000), (3, 5)]), [(0, 1000), (0, 500), (0, 1)]);
        assert_eq!(read([(0, 90), (0, 10), (9, 65_535)]), [(0, 90), (0, 10), (1, 1000)]);
    }

    #[test]
    fn a_bad_name_or_scheme_is_refused_at_the_start() {
        assert!(Srv::new(" _grpc._tcp.a.example. ").scheme("HTTPS").validate_source().is_ok());
        for source in [Srv::new(""), Srv::new("a..b"), Srv::new("a").scheme("ftp")] {
            assert!(source.validate_source().is_err(), "{source:?}");
        }
    }
}
