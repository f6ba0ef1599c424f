//! A fleet that background tasks keep up to date. Knows nothing of requests.

mod background;
mod builder;
mod engine;
mod handle;
mod membership;
#[cfg(feature = "metrics")]
mod metrics;
mod refresh;
mod refresh_state;
mod settings;
mod stats;
mod tasks;
mod ticks;

pub(crate) use background::{start, start_lazy};
pub use builder::BalancerBuilder;
pub(crate) use engine::{Engine, Observer};
pub use handle::Balancer;
pub use membership::Membership;
pub(crate) use settings::{BalancerSettings, balancer_options};
pub use stats::{DiscoveryStats, NodeStats, Stats};
