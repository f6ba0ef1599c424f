//! Configuration of a test cluster.

use std::collections::HashMap;
use std::{fmt, io};

use serde_json::{Value, json};

use super::address::Network;
use super::cluster::TestCluster;
use super::error::invalid_input;
use super::placement::{Placement, Scheme};
use super::server::Protocol;
use super::shared::Shared;
use super::store::Store;

/// Configures a [`TestCluster`]. Mistakes are reported by [`start`](Self::start).
#[must_use]
pub struct TestClusterBuilder {
    /// Datacenter, rack and number of nodes.
    racks: Vec<(String, String, usize)>,
    localhost_only: bool,
    #[cfg(feature = "full-store")]
    has_full_store: bool,
    tables: Vec<Value>,
    placement: Placement,
    protocol: Protocol,
}

impl TestCluster {
    /// Starts `nodes` nodes in one rack, with default settings and no tables.
    ///
    /// # Errors
    ///
    /// If `nodes` is zero, or an address cannot be bound.
    pub async fn start(nodes: usize) -> io::Result<Self> {
        Self::builder().nodes(nodes).start().await
    }

    /// Returns a builder that has no nodes yet.
    pub fn builder() -> TestClusterBuilder {
        TestClusterBuilder {
            racks: Vec::new(),
            localhost_only: false,
            #[cfg(feature = "full-store")]
            has_full_store: false,
            tables: Vec::new(),
            placement: Placement {
                scheme: Scheme::Tablets(64),
                replication_factor: 3,
                tokens: HashMap::new(),
                bases: HashMap::new(),
                moves: 0.into(),
            },
            protocol: Protocol::default(),
        }
    }
}

impl TestClusterBuilder {
    /// Adds `count` nodes to rack `rack1` of datacenter `dc1`.
    pub fn nodes(self, count: usize) -> Self {
        self.rack("dc1", "rack1", count)
    }

    /// Adds `count` nodes to a rack. Nodes are numbered from 0 in the order of these calls.
    pub fn rack(mut self, datacenter: &str, rack: &str, count: usize) -> Self {
        self.racks.push((datacenter.to_owned(), rack.to_owned(), count));
        self
    }

    /// Gives each node a port of 127.0.0.1, and lists it as `127.0.0.1:port`.
    ///
    /// By default the nodes have their own loopback addresses and one port, and are listed as bare
    /// addresses like real ones. Where those cannot be bound, as on macOS, this is the fallback.
    pub fn localhost_only(mut self) -> Self {
        self.localhost_only = true;
        self
    }

    /// Makes `/localnodes` ignore `dc=` and `rack=`, as servers before 2025.1 do.
    pub fn ignore_filters(mut self) -> Self {
        self.protocol.ignore_filters = true;
        self
    }

    /// Starts with a table whose only key is a string attribute.
    pub fn table(self, name: &str, partition_key: &str) -> Self {
        self.create_table(json!({
            "TableName": name,
            "KeySchema": [{"AttributeName": partition_key, "KeyType": "HASH"}],
            "AttributeDefinitions": [{"AttributeName": partition_key, "AttributeType": "S"}],
        }))
    }

    /// Starts with the table that the body of a CreateTable request describes.
    pub fn create_table(mut self, request: Value) -> Self {
        self.tables.push(request);
        self
    }

    /// Sends data requests to the DynamoDB implementation at an `http://` URL instead of the
    /// in-memory store. Headers go unchanged, `Host` too, so signatures stay valid; only a
    /// compressed request is altered, by being expanded. Faults and counts work as before, and
    /// the system tables cover the tables that are created through the cluster.
    pub fn forward_to(mut self, url: &str) -> Self {
        self.protocol.upstream = Some(url.to_owned());
        self
    }

    /// Puts a whole DynamoDB implementation behind the nodes, in place of the small store: the crate
    /// `dynoxide-rs`, in memory. It follows DynamoDB where Alternator differs, and
    /// [`TestCluster::item`] cannot see into it.
    ///
    /// Needs the feature `full-store`.
    #[cfg(feature = "full-store")]
    pub fn full_store(mut self) -> Self {
        self.has_full_store = true;
        self
    }

    /// Serves HTTPS with a PEM certificate chain and private key.
    ///
    /// Node addresses are not known in advance, so let the certificate carry a name that the client
    /// is told to expect, or 127.0.0.1 together with [`localhost_only`](Self::localhost_only).
    ///
    /// Needs the feature `tls`.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, certificates: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.protocol.tls.identity = Some((certificates.as_ref().into(), key.as_ref().into()));
        self
    }

    /// Admits only clients with a certificate from this PEM authority. Needs [`tls`](Self::tls).
    ///
    /// Needs the feature `tls`.
    #[cfg(feature = "tls")]
    pub fn require_client_certificate(mut self, authority: impl AsRef<[u8]>) -> Self {
        self.protocol.tls.client_authority = Some(authority.as_ref().into());
        self
    }

    /// Requires SigV4 signatures, and accepts this key; call again to accept more. By default
    /// signatures are ignored.
    ///
    /// Needs the feature `sigv4`.
    #[cfg(feature = "sigv4")]
    pub fn credentials(mut self, access_key_id: &str, secret: &str) -> Self {
        self.protocol.secrets.insert(access_key_id.to_owned(), secret.to_owned());
        self
    }

    /// Places data by tablets, `count` for each table and global index. The default is 64 tablets.
    pub fn tablets(mut self, count: usize) -> Self {
        self.placement.scheme = Scheme::Tablets(count);
        self
    }

    /// Places data by vnodes, `count` for each node, instead of tablets.
    pub fn vnodes(mut self, count: usize) -> Self {
        self.placement.scheme = Scheme::Vnodes(count);
        self
    }

    /// Sets the replicas in each datacenter, which go to distinct racks first. The default is 3.
    pub fn replication_factor(mut self, replicas: usize) -> Self {
        self.placement.replication_factor = replicas;
        self
    }

    /// Makes `table` share the tablets of `base`, as local indexes do by themselves: its one row in
    /// `system.tablets` has a `base_table` and no range.
    pub fn colocate(mut self, table: &str, base: &str) -> Self {
        self.placement.bases.insert(table.to_owned(), base.to_owned());
        self
    }

    /// Gives the tokens of partition keys, such as `(json!({"S": "hello"}), -3758069500696749310)`.
    /// Requests for these keys count as [replica hits or misses](super::Counts::replica_hits). The
    /// cluster computes no token itself, so it cannot share a mistake with the client.
    pub fn tokens(mut self, tokens: impl IntoIterator<Item = (Value, i64)>) -> Self {
        self.placement.tokens.extend(tokens);
        self
    }

    /// Sets the most rows in a page of a system table. The default is 1,000.
    pub fn system_page_size(mut self, rows: usize) -> Self {
        self.protocol.system_page_size = Some(rows);
        self
    }

    /// Starts the nodes on the current Tokio runtime.
    ///
    /// # Errors
    ///
    /// If there are no nodes, a setting is invalid or contradicts another, or an address cannot be
    /// bound.
    pub async fn start(self) -> io::Result<TestCluster> {
        self.check()?;
        let store = Store::default();
        #[cfg_attr(not(feature = "full-store"), expect(unused_mut))]
        let mut protocol = self.protocol;
        #[cfg(feature = "full-store")]
        if self.has_full_store {
            protocol.start_full_store(&self.tables).await?;
        }
        for table in &self.tables {
            let created = store.execute("CreateTable", table);
            // Behind another store, this one only describes the tables, as far as it can.
            if protocol.upstream.is_none() {
                created.map_err(invalid_input)?;
            }
        }
        let subnet = (!self.localhost_only).then(Network::claim_subnet).and_then(Result::ok);
        let (network, mut first) = subnet.unzip();
        let network = network.unwrap_or(Network::Localhost);
        let cluster = TestCluster::new(Shared::new(network, protocol, self.placement, store));
        for (datacenter, rack, count) in &self.racks {
            for _ in 0..*count {
                cluster.join(datacenter, rack, first.take(), true)?;
            }
        }
        Ok(cluster)
    }

    fn check(&self) -> io::Result<()> {
        if self.racks.iter().all(|(_, _, count)| *count == 0) {
            return Err(invalid_input("a test cluster needs at least one node"));
        }
        if self.protocol.upstream.is_some() && !self.tables.is_empty() {
            return Err(invalid_input(
                "a cluster that forwards requests cannot start with tables: send CreateTable",
            ));
        }
        self.placement.check()?;
        self.protocol.check()
    }
}

impl fmt::Debug for TestClusterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestClusterBuilder").field("racks", &self.racks).finish_non_exhaustive()
    }
}
