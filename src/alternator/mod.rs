//! Everything that knows DynamoDB's wire form.
//!
//! `call`, `send` and the SDK adapter all hand the same thing to one path: `X-Amz-Target` and a
//! JSON body. `routing` reads it to choose a node, the `classifier` reads it to judge a retry, and
//! the `pipeline` compresses, signs and dispatches it. So each of those is written once.

#[cfg(feature = "sigv4")]
mod auth;
mod background;
mod builder;
mod classifier;
mod effect;
mod encoding;
#[cfg(test)]
mod fixtures;
mod handle;
mod local_nodes;
mod origin;
mod pipeline;
mod refusals;
mod routing;
#[cfg(feature = "aws-sdk")]
mod sdk;
pub(crate) mod table;
mod wire;

#[cfg(feature = "sigv4")]
pub use auth::Credentials;
pub use builder::AlternatorBuilder;
pub use effect::Effect;
#[cfg(feature = "compression")]
pub use encoding::Compression;
pub use handle::Alternator;
pub use local_nodes::Scope;
pub use routing::{Affinity, HotPartition, Placement, TokenRouting};
