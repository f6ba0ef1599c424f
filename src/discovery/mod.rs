//! Sources of the node list.

mod dns;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod source;
#[cfg(feature = "srv")]
mod srv;
mod translation;

pub use dns::Dns;
#[cfg(feature = "kubernetes")]
pub use kubernetes::Kubernetes;
pub use source::Discover;
pub(crate) use source::MAX_NODES;
#[cfg(feature = "srv")]
pub use srv::Srv;
pub(crate) use translation::Translation;
