//! The handle for gRPC and for streams, and the same balancing over a user's own HTTP stack.

mod body;
mod builder;
mod classifier;
mod grpc;
mod handle;
mod layer;
mod methods;
#[cfg(feature = "reqwest-middleware")]
mod middleware;
mod replay;
mod request;
mod route;
mod upgraded;

pub use body::ChannelBody;
pub use builder::ChannelBuilder;
pub use handle::{Channel, ChannelFuture};
pub use layer::{BalanceLayer, Balanced};
pub(crate) use methods::Declared;
#[cfg(feature = "reqwest-middleware")]
pub use middleware::BalanceMiddleware;
pub(crate) use route::Rules;
pub use upgraded::Upgraded;
