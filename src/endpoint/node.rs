//! The address of one node, and the labels that discovery puts on it.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use xxhash_rust::xxh64::xxh64;

pub(crate) const MAX_WEIGHT: u32 = 1000;

/// One node: where to reach it, the name it is hashed by, and where it runs. Cheap to clone.
///
/// ```
/// use alternator_lb::Endpoint;
///
/// let bare: Endpoint = "10.0.0.1".parse()?;
/// assert_eq!(bare.url(), "http://10.0.0.1:8000");
///
/// let full: Endpoint = "HTTP://Cache.Example/".parse()?;
/// assert_eq!(full.url(), "http://cache.example:80");
/// assert_eq!(full.id(), "HTTP://Cache.Example/");
/// # Ok::<(), alternator_lb::InvalidEndpoint>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Endpoint(Arc<Inner>);

/// Aligned, so that a clone on one thread does not take these fields from another's cache.
#[derive(Clone, PartialEq, Eq, Hash)]
#[repr(align(64))]
struct Inner {
    /// Tells nodes apart. An id that the user gave may be at two addresses while its node moves,
    /// so then this covers the listed address too.
    id_hash: u64,
    id: Box<str>,
    address: Address,
    weight: u32,
    zone: Option<Box<str>>,
    machine: Option<Box<str>>,
    /// Where an Alternator scope has found the node. Unlike the zone, they steer nothing.
    datacenter: Option<Box<str>>,
    rack: Option<Box<str>>,
    rank: Rank,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Address {
    scheme: Scheme,
    host: Box<str>,
    port: u16,
    url: Box<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    Http,
    Https,
    /// Skipper hashes such URLs, so a `Balancer` accepts them. Our own transport does not.
    H2c,
}

/// Where an endpoint stands in a chain of scopes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rank {
    /// Traffic goes to the lowest tier that has a healthy node.
    pub(crate) tier: u8,
    /// Whether it is in the datacenter that key affinity spans.
    pub(crate) home: bool,
}

impl Rank {
    pub(crate) const FIRST: Self = Self { tier: 0, home: true };
    /// The tier of nodes that are known, but take no ordinary traffic.
    pub(crate) const OUT_OF_SCOPE: u8 = u8::MAX;
}

impl Scheme {
    pub(crate) fn named(name: &str) -> Option<Self> {
        [Self::Http, Self::Https, Self::H2c]
            .into_iter()
            .find(|scheme| scheme.as_str().eq_ignore_ascii_case(name))
    }

    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::H2c => "h2c",
        }
    }
}

impl Address {
    pub(super) fn new(scheme: Scheme, host: &str, port: u16) -> Self {
        let host = host.to_ascii_lowercase();
        let url = if host.contains(':') {
            format!("{}://[{host}]:{port}", scheme.as_str())
        } else {
            format!("{}://{host}:{port}", scheme.as_str())
        };
        Self { scheme, host: host.into(), port, url: url.into() }
    }
}

impl Endpoint {
    /// An endpoint whose id is `scheme://host:port`. The host has no brackets.
    pub(crate) fn from_parts(scheme: Scheme, host: &str, port: u16) -> Self {
        let address = Address::new(scheme, host, port);
        Self::named(&address.url.clone(), address)
    }

    pub(super) fn named(id: &str, address: Address) -> Self {
        Self(Arc::new(Inner {
            id_hash: xxh64(id.as_bytes(), 0),
            id: id.into(),
            address,
            weight: 1,
            zone: None,
            machine: None,
            datacenter: None,
            rack: None,
            rank: Rank::FIRST,
        }))
    }

    /// The text that places this node on a ring. Unless [`with_id`](Self::with_id) sets it, it is
    /// a full URL exactly as it was written, and otherwise `scheme://host:port`. Address
    /// translation does not change it.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    /// Where to send requests, as `scheme://host:port`.
    pub fn url(&self) -> &str {
        &self.0.address.url
    }

    /// `http`, `https` or `h2c`.
    pub fn scheme(&self) -> &str {
        self.transport().as_str()
    }

    /// The name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.0.address.host
    }

    /// The port, whether written or implied.
    pub fn port(&self) -> u16 {
        self.0.address.port
    }

    /// The availability zone or rack, if known.
    pub fn zone(&self) -> Option<&str> {
        self.0.zone.as_deref()
    }

    /// The machine that hosts the node, if known. Logs name it, since machines fail as a whole.
    pub fn machine(&self) -> Option<&str> {
        self.0.machine.as_deref()
    }

    /// The node's capacity, relative to the others'. The default is 1.
    pub fn weight(&self) -> u32 {
        self.0.weight
    }

    /// Sets the node's capacity relative to the others', from 1 to 1,000. Every built-in strategy
    /// gives it a share in proportion. A list that holds any other weight is refused.
    #[must_use]
    pub fn with_weight(mut self, weight: u32) -> Self {
        Arc::make_mut(&mut self.0).weight = weight;
        self
    }

    /// Sets the text that places the node on a ring, so that it keeps its keys at a new address.
    ///
    /// A fixed list may hold an id once. If discovery lists one at two addresses, its keys go to
    /// one that is healthy.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<String>) -> Self {
        let inner = Arc::make_mut(&mut self.0);
        inner.id = id.into().into();
        inner.id_hash = xxh64(inner.id.as_bytes(), xxh64(inner.address.url.as_bytes(), 0));
        self
    }

    /// Sets the availability zone or rack.
    #[must_use]
    pub fn with_zone(mut self, zone: impl Into<String>) -> Self {
        Arc::make_mut(&mut self.0).zone = Some(zone.into().into());
        self
    }

    /// Sets the machine that hosts the node.
    #[must_use]
    pub fn with_machine(mut self, machine: impl Into<String>) -> Self {
        Arc::make_mut(&mut self.0).machine = Some(machine.into().into());
        self
    }

    /// Adds what is known, and keeps what was known before.
    pub(crate) fn located(mut self, datacenter: Option<&str>, rack: Option<&str>) -> Self {
        let inner = Arc::make_mut(&mut self.0);
        inner.datacenter = datacenter.map(Box::from).or(inner.datacenter.take());
        inner.rack = rack.map(Box::from).or(inner.rack.take());
        self
    }

    pub(crate) fn datacenter(&self) -> Option<&str> {
        self.0.datacenter.as_deref()
    }

    pub(crate) fn rack(&self) -> Option<&str> {
        self.0.rack.as_deref().or(self.zone())
    }

    pub(crate) fn with_rank(mut self, rank: Rank) -> Self {
        Arc::make_mut(&mut self.0).rank = rank;
        self
    }

    /// The same node, reached at the address of `other`.
    pub(crate) fn reached_at(mut self, other: &Self) -> Self {
        Arc::make_mut(&mut self.0).address = other.0.address.clone();
        self
    }

    /// `host:port` as a `Host` header has it. An IPv6 scope means nothing to the server.
    pub(crate) fn authority(&self) -> Cow<'_, str> {
        let listed = &self.url()[self.scheme().len() + "://".len()..];
        match listed.strip_prefix('[').and_then(|rest| rest.split_once('%')) {
            Some((ip, _scope)) => format!("[{ip}]:{}", self.port()).into(),
            None => listed.into(),
        }
    }

    /// Whether the two differ in nothing but weight, labels and rank.
    pub(crate) fn is_same_node(&self, other: &Self) -> bool {
        self.sort_key() == other.sort_key() && self.0.address == other.0.address
    }

    /// Orders nodes by id, and those that share one alike in every client.
    pub(crate) fn sort_key(&self) -> (&str, u64) {
        (self.id(), self.id_hash())
    }

    /// Its place among `nodes`, which are sorted by [`sort_key`](Self::sort_key).
    pub(crate) fn position_in(&self, nodes: &[Self]) -> Option<usize> {
        nodes.binary_search_by(|node| node.sort_key().cmp(&self.sort_key())).ok()
    }

    /// The nearest weight that is allowed, for where a bad one cannot be refused.
    pub(crate) fn valid_weight(&self) -> u32 {
        self.weight().clamp(1, MAX_WEIGHT)
    }

    pub(crate) fn transport(&self) -> Scheme {
        self.0.address.scheme
    }

    pub(crate) fn rank(&self) -> Rank {
        self.0.rank
    }

    pub(crate) fn id_hash(&self) -> u64 {
        self.0.id_hash
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.url())
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Endpoint").field(&self.url()).finish()
    }
}

/// Serialises as the URL.
impl Serialize for Endpoint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.url())
    }
}
