//! Which nodes hold a partition: its token, and the map read from the system tables.

mod address;
mod map;
mod system_tables;
mod token;

pub(super) use address::Address;
pub(super) use map::TokenMap;
pub(super) use system_tables::{MapReader, Maps};
pub(super) use token::token_of;

/// How token-aware routing stands for one table, from [`Alternator::token_routing`].
///
/// [`Alternator::token_routing`]: crate::Alternator::token_routing
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenRouting {
    /// It was not asked for.
    Off,
    /// The table has not been used lately, or its map is being read.
    Learning,
    /// Requests go to replicas.
    #[non_exhaustive]
    Active {
        /// The number of tablets or vnode ranges.
        ranges: usize,
    },
    /// Requests are balanced in the ordinary way, and the map is asked for again from time to time.
    #[non_exhaustive]
    Unavailable {
        /// What went wrong, and what would mend it.
        reason: String,
    },
}

impl TokenRouting {
    /// Whether requests go to replicas.
    pub fn is_active(&self) -> bool {
        matches!(self, Self::Active { .. })
    }
}
