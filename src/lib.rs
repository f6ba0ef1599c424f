//! Client-side load balancing for ScyllaDB Alternator and for fleets of HTTP services.

#![forbid(unsafe_code)]

mod alternator;
mod balance;
mod balancer;
mod client;
mod discovery;
mod endpoint;
mod error;
mod log_limit;
#[cfg(feature = "testing")]
pub mod testing;
mod transport;

#[cfg(feature = "compression")]
pub use alternator::Compression;
#[cfg(feature = "sigv4")]
pub use alternator::Credentials;
pub use alternator::{
    Affinity, Alternator, AlternatorBuilder, HotPartition, Placement, TokenRouting,
};
pub use balance::{
    FadeIn, HashRing, Lease, LeastLoaded, LoadSignal, NodeState, Outcome, PickContext, Picker,
    Ring, RoundRobin, Sandbox, Strategy, Symptom, Zones,
};
pub use balancer::{Balancer, BalancerBuilder, DiscoveryStats, Membership, NodeStats, Stats};
pub use client::{
    Call, Client, ClientBuilder, Delivery, FanOut, Hedge, Replay, RequestOptions, ResponseBody,
    ResponseFuture, Retry, Rollout,
};
#[cfg(feature = "kubernetes")]
pub use discovery::Kubernetes;
pub use discovery::{Discover, Dns, Scope};
pub use endpoint::{Endpoint, InvalidEndpoint};
pub use error::{Attempt, BoxError, Error, ErrorKind, ServiceError};
#[cfg(feature = "tls")]
pub use transport::Tls;
