//! Each builder's `config` method.

use super::reader::Reader;
use super::{alternator, balancer, client, discovery};
use crate::alternator::AlternatorBuilder;
use crate::balancer::BalancerBuilder;
use crate::channel::ChannelBuilder;
use crate::client::ClientBuilder;
use crate::config::store::Config;
use crate::discovery::Discover;
use crate::error::Error;

macro_rules! config_method {
    ($handle:literal, $apply:expr) => {
        /// Applies settings that were given as data. They override earlier calls, setting by
        /// setting, and later calls override them.
        ///
        /// One that has no effect here is refused by name when the builder is started.
        #[must_use]
        pub fn config(mut self, config: Config) -> Self {
            let apply: fn(&Reader<'_>, &mut Self) -> Result<(), Error> = $apply;
            let reader = Reader::new(&config);
            let applied = apply(&reader, &mut self).and_then(|()| reader.finish($handle));
            self.balancer_settings().refuse_later(applied);
            self
        }
    };
}

impl AlternatorBuilder {
    config_method!("an Alternator cluster", alternator::apply);
}

impl<D: Discover> BalancerBuilder<D> {
    config_method!("a `Balancer`", |config, builder| {
        pass_over_discovery(config);
        balancer::apply(config, builder.balancer_settings())
    });
}

impl<D: Discover> ClientBuilder<D> {
    config_method!("a `Client`", |config, builder| {
        pass_over_discovery(config);
        client::apply_to_fleet(config, builder.client_settings())
    });
}

impl<D: Discover> ChannelBuilder<D> {
    config_method!("a `Channel`", |config, builder| {
        pass_over_discovery(config);
        client::apply_to_fleet(config, builder.client_settings())?;
        client::apply_to_channel(config, builder.rules())
    });
}

fn pass_over_discovery(config: &Reader<'_>) {
    discovery::PREFIXES.iter().for_each(|prefix| config.pass_over(prefix));
}
