//! The traits that a strategy implements.

use crate::balance::context::PickContext;
use crate::endpoint::Endpoint;
use crate::error::BoxError;

/// A way of choosing nodes. It builds a [`Picker`] once per membership change.
pub trait Strategy: Send + Sync + 'static {
    /// Builds the picker for `nodes`, which are distinct, sorted by [id](Endpoint::id), and at
    /// least one. It should honour their [weights](Endpoint::weight). Requests use the previous picker meanwhile.
    fn build(&self, nodes: &[Endpoint]) -> Box<dyn Picker>;

    /// Checks the strategy's settings when a balancer is built.
    ///
    /// # Errors
    ///
    /// If a setting is invalid. The message should name it.
    fn validate(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Checks each list before a picker is built for it.
    ///
    /// # Errors
    ///
    /// If the strategy cannot serve `nodes`. That counts as a failed discovery.
    fn validate_nodes(&self, _nodes: &[Endpoint]) -> Result<(), BoxError> {
        Ok(())
    }
}

/// Chooses the node for each request, from one fixed list.
pub trait Picker: Send + Sync + 'static {
    /// The index of an [eligible](PickContext::is_eligible) node, or `None` if there is none.
    ///
    /// After `None` the balancer asks again with more nodes eligible. An ineligible choice is
    /// replaced with an eligible one. This runs on every request: it should not block or allocate.
    fn pick(&self, context: &mut PickContext<'_>) -> Option<usize>;
}
