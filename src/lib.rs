//! Client-side load balancing for ScyllaDB Alternator and for fleets of HTTP or gRPC services.
//!
//! There are four ways in:
//!
//! - [`Alternator`] runs DynamoDB requests on a ScyllaDB cluster, behind the AWS SDK or through
//!   [typed tables](table).
//! - [`Client`] sends HTTP requests to any fleet that a [`Discover`] lists.
//! - [`Channel`] does the same for gRPC, and for bodies that stream.
//! - [`Balancer`] only chooses nodes, for callers who do their own I/O.
//!
//! All keep the node list fresh, leave unhealthy nodes out, and choose by a [`Strategy`]:
//! [`RoundRobin`], a consistent-hash [`Ring`], [`LeastLoaded`], [`LeastLatency`], or your own. The
//! first three also [retry](Retry) what is safe to retry. They need a Tokio runtime with I/O and time
//! enabled.
//!
//! The features `tls`, `http2`, `sigv4` and `compression` are on by default. The manual, in the
//! repository's `docs` folder, lists the others.

#![forbid(unsafe_code)]

mod alternator;
#[cfg(test)]
mod auto_traits;
mod balance;
mod balancer;
mod body;
mod call;
mod channel;
mod client;
mod config;
mod discovery;
mod endpoint;
mod environment;
mod error;
mod in_place;
mod log_limit;
#[cfg(all(doctest, feature = "aws-sdk", feature = "kubernetes", feature = "testing"))]
mod manual;
mod pause;
mod race;
#[cfg(any(feature = "tls", feature = "sigv4", feature = "toml"))]
mod small_file;
mod sync;
#[cfg(feature = "testing")]
pub mod testing;
mod text;
mod transport;
mod unwind;

/// Typed tables: the requests of a [`Table`](table::Table), and the types for its attributes.
pub mod table {
    pub use crate::alternator::table::{
        BatchGet, BatchWrite, Binary, Cursor, Get, Items, Number, Select, Set, Table, Write,
    };
}

#[cfg(feature = "compression")]
pub use alternator::Compression;
#[cfg(feature = "sigv4")]
pub use alternator::Credentials;
pub use alternator::{
    Affinity, Alternator, AlternatorBuilder, Effect, HotPartition, Placement, Scope, TokenRouting,
};
pub use balance::{
    FadeIn, HashRing, Health, Lease, LeastLatency, LeastLoaded, LoadSignal, NodeState, Outcome,
    PickContext, PickOptions, Picker, Ring, RoundRobin, Sandbox, Strategy, Symptom, Zones,
};
pub use balancer::{Balancer, BalancerBuilder, DiscoveryStats, Membership, NodeStats, Stats};
pub use call::{Classification, Delivery, Hedge, Replay, RequestOptions, Retry, Rollout, Trailers};
#[cfg(feature = "reqwest-middleware")]
pub use channel::BalanceMiddleware;
pub use channel::{
    BalanceLayer, Balanced, Channel, ChannelBody, ChannelBuilder, ChannelFuture, Upgraded,
};
pub use client::{
    Call, Client, ClientBuilder, FanOut, FanOutStream, HealthCheck, ResponseBody, ResponseFuture,
};
pub use config::{Config, FromSetting, Setting};
#[cfg(feature = "kubernetes")]
pub use discovery::Kubernetes;
#[cfg(feature = "srv")]
pub use discovery::Srv;
pub use discovery::{Discover, Dns};
pub use endpoint::{Endpoint, InvalidEndpoint};
pub use error::{Attempt, AttemptKind, BoxError, Error, ErrorKind, ServiceError};
#[cfg(feature = "tls")]
pub use transport::Tls;
pub use transport::{Protocol, RequestBody};
