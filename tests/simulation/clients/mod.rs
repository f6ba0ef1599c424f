//! The clients that can be put in a world.

mod by_load;
mod library;
mod round_robin;

use alternator_lb::Stats;

pub use self::by_load::{LeastRequests, PeakEwma};
pub use self::library::Library;
pub use self::round_robin::RoundRobin;
use crate::network::Network;
use crate::trace::Outcome;
use crate::world::{Call, World};

pub trait Subject: Send + Sync + Sized + 'static {
    /// Starts the world's client number `client`.
    async fn start(world: &World, network: &Network, client: usize) -> Self;

    /// Makes the world's call number `id`, and reads its whole reply.
    fn call(&self, id: usize, call: &Call) -> impl Future<Output = Outcome> + Send;

    fn stats(&self) -> Option<Stats>;
}
