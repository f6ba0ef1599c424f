//! The trait that every source of the node list implements.

use crate::endpoint::{Endpoint, validate_fixed};
use crate::error::BoxError;

/// The longest list of nodes that is accepted from any source.
pub(crate) const MAX_NODES: usize = 10_000;

/// A source of the node list. A `Vec<Endpoint>` is one that never changes.
///
/// The balancer calls [`discover`](Self::discover) every second while it is in use, every minute
/// while it is idle, soon after a connection fails, and whenever [`changed`](Self::changed)
/// completes. A panic in any method counts as a failed poll, and the method is called again.
pub trait Discover: Send + 'static {
    /// The whole list as it is now, in any order. An empty list means that there are no nodes.
    ///
    /// A call that takes over ten seconds is dropped, and counts as an error.
    ///
    /// # Errors
    ///
    /// If the list cannot be had. The last good one then stays in use.
    fn discover(&mut self) -> impl Future<Output = Result<Vec<Endpoint>, BoxError>> + Send;

    /// Completes when the source knows that the list has changed. By default it never does.
    ///
    /// The future is dropped whenever a poll falls due, so it must lose nothing when cancelled.
    fn changed(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// What is amiss without being an error. Each is logged once, and shown in the statistics.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Checks what can be known before the first poll, when a balancer is built.
    ///
    /// # Errors
    ///
    /// If the source can never give a good list. The message should say why.
    fn validate_source(&self) -> Result<(), BoxError> {
        Ok(())
    }
}

impl Discover for Vec<Endpoint> {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        Ok(self.clone())
    }

    fn validate_source(&self) -> Result<(), BoxError> {
        Ok(validate_fixed(self)?)
    }
}
