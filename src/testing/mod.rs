//! An Alternator cluster inside the test process: real HTTP servers on loopback that can be
//! killed, hung and counted.
//!
//! ```
//! use alternator_lb::testing::{Fault, TestCluster};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let cluster = TestCluster::builder().nodes(5).table("users", "id").start().await?;
//! let seed = cluster.seed(); // The URL to give the client under test.
//!
//! cluster.node(0).kill().await;
//! cluster.node(1).set_fault(Fault::Hung);
//! let newcomer = cluster.add_node().await?;
//!
//! assert_eq!(newcomer.counts().requests(), 0);
//! # Ok(())
//! # }
//! ```
//!
//! # The store
//!
//! The nodes share one in-memory store, which is no database. What the table leaves out gets a
//! `ValidationException` that names it. For the whole of DynamoDB, use `full_store`, or
//! [`TestClusterBuilder::forward_to`].
//!
//! | Operations | Supported |
//! |---|---|
//! | CreateTable, DescribeTable, DeleteTable, ListTables | Keys and indexes. Tables are active at once, and indexes project every attribute, as in Alternator |
//! | PutItem, GetItem, DeleteItem | Conditions, and old values |
//! | UpdateItem | The same, with `SET a = :v` and numeric `ADD` on top-level attributes |
//! | Query, Scan | Conditions, indexes, projections, both directions, and paging by count and by size |
//! | BatchGetItem, BatchWriteItem | Up to 100 keys, or 25 writes |
//!
//! A condition compares top-level attributes with values, or uses `BETWEEN`, `begins_with`,
//! `attribute_exists` or `attribute_not_exists`. Its terms are joined by `AND`.

mod address;
mod builder;
mod cluster;
mod counts;
mod error;
mod fault;
mod node;
mod node_handle;
mod placement;
mod server;
mod shared;
mod store;
mod system_tables;
mod wait;

pub use builder::TestClusterBuilder;
pub use cluster::TestCluster;
pub use counts::Counts;
pub use fault::{DataRequest, Fault, SystemTables};
pub use node_handle::TestNode;
pub use wait::wait_until;

pub use crate::environment::Environment;
