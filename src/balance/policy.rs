//! The settings of balancing.

use std::sync::Arc;

use super::health::Health;
use super::monitor::{FadeIn, Zones};
use super::strategy::{RoundRobin, Strategy};
use crate::error::Error;

/// How a fleet is balanced.
#[derive(Clone)]
pub(crate) struct Policy {
    pub(crate) strategy: Arc<dyn Strategy>,
    pub(crate) health: Health,
    pub(crate) fade_in: Option<FadeIn>,
    pub(crate) zones: Option<Zones>,
    /// Whether someone carries out the probes that a tick asks for.
    pub(crate) probes: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            strategy: Arc::new(RoundRobin::new()),
            health: Health::new(),
            fade_in: None,
            zones: None,
            probes: false,
        }
    }
}

impl Policy {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.strategy.validate().map_err(|problem| Error::config("strategy", problem))?;
        self.health.validate()?;
        self.fade_in.as_ref().map_or(Ok(()), FadeIn::validate)?;
        self.zones.as_ref().map_or(Ok(()), Zones::validate)
    }
}
