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
//! `ValidationException` that names it; [`TestClusterBuilder::forward_to`] puts a full DynamoDB
//! implementation in its place.
//!
//! | Operations | Supported |
//! |---|---|
//! | CreateTable, DescribeTable, DeleteTable | Keys and indexes; tables are active at once |
//! | PutItem, GetItem, DeleteItem | One `attribute_exists` or `attribute_not_exists` condition |
//! | UpdateItem | The same, with `SET a = :v` and numeric `ADD` on top-level attributes |
//! | Query, Scan | Equalities joined by `AND`, indexes, projections, paging |
//! | BatchGetItem, BatchWriteItem | Plain keys and items |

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
