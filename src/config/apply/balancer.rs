//! The settings of every builder.

use std::sync::Arc;

use super::reader::{Reader, needs};
use crate::balance::{FadeIn, Health, LeastLatency, LeastLoaded, Policy, Ring, RoundRobin, Zones};
use crate::balancer::BalancerSettings;
use crate::config::choices::StrategyName;
use crate::config::lists::AddressMap;
use crate::config::value::WholePercent;
use crate::error::Error;

pub(super) fn apply(config: &Reader<'_>, settings: &mut BalancerSettings) -> Result<(), Error> {
    strategy(config, &mut settings.policy)?;
    health(config, &mut settings.policy.health)?;
    fade_in(config, &mut settings.policy.fade_in)?;
    zones(config, &mut settings.policy.zones)?;
    if let Some(map) = config.get::<AddressMap>("translate_addresses")? {
        settings.translation.0 = Some(Arc::new(move |listed| map.translate(listed)));
    }
    #[cfg(feature = "metrics")]
    config.assign(&mut settings.metrics_label, "metrics_label")?;
    config.assign(&mut settings.refresh_interval, "refresh_interval")?;
    config.assign(&mut settings.idle_refresh_interval, "idle_refresh_interval")
}

fn strategy(config: &Reader<'_>, policy: &mut Policy) -> Result<(), Error> {
    let implied = config.has_any("ring.").then_some(StrategyName::Ring);
    policy.strategy = match config.get("strategy")?.or(implied) {
        None => return Ok(()),
        Some(StrategyName::RoundRobin) => Arc::new(RoundRobin::new()),
        Some(StrategyName::LeastLatency) => Arc::new(LeastLatency::new()),
        Some(StrategyName::LeastLoaded) => Arc::new(LeastLoaded::new()),
        Some(StrategyName::CacheAware) => Arc::new(ring(config, Ring::cache_aware())?),
        Some(StrategyName::Ring) => Arc::new(ring(config, Ring::new())?),
    };
    Ok(())
}

fn ring(config: &Reader<'_>, mut ring: Ring) -> Result<Ring, Error> {
    config.set(&mut ring, "ring.virtual_nodes", Ring::virtual_nodes)?;
    config.set(&mut ring, "ring.balance_factor", Ring::balance_factor)?;
    config.set(&mut ring, "ring.load_signal", Ring::load_signal)?;
    config.set(&mut ring, "ring.max_hops", Ring::max_hops)?;
    Ok(ring)
}

fn health(config: &Reader<'_>, health: &mut Health) -> Result<(), Error> {
    match config.get("health")? {
        Some(false) => {
            *health = Health::disabled();
            config.pass_over("health.");
            return Ok(());
        }
        Some(true) => *health = Health::new(),
        None => {}
    }
    config.set(health, "health.consecutive_failures", Health::consecutive_failures)?;
    config.set(health, "health.base_ejection_time", Health::base_ejection_time)?;
    config.set(health, "health.max_ejection_time", Health::max_ejection_time)?;
    config.set(health, "health.max_ejection_percent", |health, WholePercent(percent)| {
        health.max_ejection_percent(percent)
    })?;
    config.set(health, "health.slow_factor", Health::slow_factor)
}

fn fade_in(config: &Reader<'_>, fade_in: &mut Option<FadeIn>) -> Result<(), Error> {
    if config.get("fade_in")? == Some(false) {
        *fade_in = None;
        config.pass_over("fade_in.");
    } else if config.has_any("fade_in") {
        let fade_in = fade_in.get_or_insert_with(FadeIn::new);
        config.set(fade_in, "fade_in.duration", FadeIn::duration)?;
        config.set(fade_in, "fade_in.exponent", FadeIn::exponent)?;
    }
    Ok(())
}

fn zones(config: &Reader<'_>, zones: &mut Option<Zones>) -> Result<(), Error> {
    if let Some(local) = config.get::<String>("zones.prefer")? {
        *zones = Some(Zones::prefer(local));
    }
    match zones {
        Some(zones) => {
            config.set(zones, "zones.ramp", Zones::ramp)?;
            config.set(zones, "zones.latency_margin", Zones::latency_margin)
        }
        None if config.has_any("zones.") => Err(needs("zones", "zones.prefer")),
        None => Ok(()),
    }
}
