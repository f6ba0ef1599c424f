//! The settings that all three handles share.

use std::time::Duration;

use crate::balance::Policy;
use crate::discovery::Translation;
use crate::environment::Environment;
use crate::error::{Error, require_period};

#[derive(Clone)]
pub(crate) struct BalancerSettings {
    pub(crate) policy: Policy,
    pub(crate) environment: Environment,
    pub(crate) translation: Translation,
    pub(crate) refresh_interval: Duration,
    pub(crate) idle_refresh_interval: Duration,
    /// Why a setter refused its value. Setters cannot fail, so this is returned at the start.
    refusal: Option<Error>,
    #[cfg(feature = "metrics")]
    pub(crate) metrics_label: String,
}

impl Default for BalancerSettings {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            environment: Environment::default(),
            translation: Translation::default(),
            refresh_interval: Duration::from_secs(1),
            idle_refresh_interval: Duration::from_secs(60),
            refusal: None,
            #[cfg(feature = "metrics")]
            metrics_label: "default".to_owned(),
        }
    }
}

impl BalancerSettings {
    pub(crate) fn refuse_later(&mut self, result: Result<(), Error>) {
        self.refusal = self.refusal.take().or(result.err());
    }

    pub(crate) fn check_refusal(&self) -> Result<(), Error> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        self.check_refusal()?;
        require_period(self.refresh_interval, "refresh_interval")?;
        require_period(self.idle_refresh_interval, "idle_refresh_interval")?;
        self.policy.validate()
    }
}

/// The setters of a builder that keeps [`BalancerSettings`] at the given field.
macro_rules! balancer_options {
    ($($field:ident).+) => {
        pub(crate) fn balancer_settings(&mut self) -> &mut $crate::balancer::BalancerSettings {
            &mut self.$($field).+
        }

        /// How nodes are chosen. The default is [`RoundRobin`](crate::RoundRobin).
        #[must_use]
        pub fn strategy(mut self, strategy: impl $crate::Strategy) -> Self {
            self.$($field).+.policy.strategy = std::sync::Arc::new(strategy);
            self
        }

        /// When nodes are taken out of rotation. The default is [`Health::new`](crate::Health::new).
        #[must_use]
        pub fn health(mut self, health: $crate::Health) -> Self {
            self.$($field).+.policy.health = health;
            self
        }

        /// Ramps up nodes that join later. By default they take their full share at once.
        #[must_use]
        pub fn fade_in(mut self, fade_in: $crate::FadeIn) -> Self {
            self.$($field).+.policy.fade_in = Some(fade_in);
            self
        }

        /// Prefers nodes in the caller's zone. By default zones are ignored.
        #[must_use]
        pub fn zones(mut self, zones: $crate::Zones) -> Self {
            self.$($field).+.policy.zones = Some(zones);
            self
        }

        /// Maps each listed node to the address at which this client reaches it, as behind NAT
        /// or Docker. `None` keeps the listed address. Keys are still placed by the listed one.
        #[must_use]
        pub fn translate_addresses(
            mut self,
            translate: impl Fn(&$crate::Endpoint) -> Option<$crate::Endpoint> + Send + Sync + 'static,
        ) -> Self {
            self.$($field).+.translation.0 = Some(std::sync::Arc::new(translate));
            self
        }

        /// How often the node list is refreshed while there is traffic. The default is a second.
        #[must_use]
        pub fn refresh_interval(mut self, interval: std::time::Duration) -> Self {
            self.$($field).+.refresh_interval = interval;
            self
        }

        /// How often the node list is refreshed while there is none. The default is a minute.
        #[must_use]
        pub fn idle_refresh_interval(mut self, interval: std::time::Duration) -> Self {
            self.$($field).+.idle_refresh_interval = interval;
            self
        }

        /// The `balancer` label on every metric; `default` by default. Give each balancer in a
        /// process its own, or their gauges overwrite each other.
        ///
        /// Needs the feature `metrics`.
        #[cfg(feature = "metrics")]
        #[must_use]
        pub fn metrics_label(mut self, label: impl Into<String>) -> Self {
            self.$($field).+.metrics_label = label.into();
            self
        }

        /// Runs on a simulated network, wall clock or randomness. By default all are real.
        ///
        /// Needs the feature `testing`.
        #[cfg(feature = "testing")]
        #[must_use]
        pub fn environment(mut self, environment: $crate::testing::Environment) -> Self {
            self.$($field).+.environment = environment;
            self
        }
    };
}
pub(crate) use balancer_options;
