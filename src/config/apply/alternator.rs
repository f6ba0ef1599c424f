//! The settings that only an `Alternator` has.

use super::reader::Reader;
use crate::alternator::{AlternatorBuilder, Scope};
use crate::config::lists::Pairs;
use crate::endpoint::Endpoint;
use crate::error::Error;

pub(super) fn apply(config: &Reader<'_>, builder: &mut AlternatorBuilder) -> Result<(), Error> {
    super::client::apply(config, builder.client_settings())?;
    if let Some(seeds) = config.get::<Vec<Endpoint>>("seeds")? {
        builder.seeds = seeds.iter().map(|seed| seed.url().to_owned()).collect();
    }
    config.assign(&mut builder.skips_discovery, "without_discovery")?;
    builder.scope = scope(config)?.or(builder.scope.take());

    let routing = &mut builder.routing;
    config.assign(&mut routing.affinity, "affinity")?;
    config.assign(&mut routing.placement, "placement")?;
    config.assign(&mut routing.token_aware, "token_aware")?;
    config.assign(&mut routing.hot_partitions, "track_hot_partitions")?;
    routing.preset_keys.extend(config.get("partition_keys")?.into_iter().flat_map(|Pairs(it)| it));
    routing.refresh_interval = config.get("table_refresh_interval")?.or(routing.refresh_interval);

    config.assign(&mut builder.encoding.trim_headers, "trim_headers")?;
    config.set(builder, "user_agent", |builder, text: String| builder.user_agent(text))?;
    #[cfg(feature = "compression")]
    compression(config, builder)?;
    #[cfg(feature = "sigv4")]
    super::credentials::apply(config, builder)?;
    Ok(())
}

fn scope(config: &Reader<'_>) -> Result<Option<Scope>, Error> {
    let simple = match (config.get::<String>("datacenter")?, config.get::<String>("rack")?) {
        (Some(dc), Some(rack)) => Some(Scope::rack(&dc, rack).or(Scope::datacenter(dc))),
        (Some(dc), None) => Some(Scope::datacenter(dc)),
        (None, Some(rack)) => Some(Scope::local_rack(rack).or(Scope::cluster())),
        (None, None) => None,
    };
    match (config.get("scope")?, simple) {
        (Some(_), Some(_)) => Err(Error::config("scope", "`datacenter` or `rack` is set as well")),
        (chain, simple) => Ok(chain.or(simple)),
    }
}

#[cfg(feature = "compression")]
fn compression(config: &Reader<'_>, builder: &mut AlternatorBuilder) -> Result<(), Error> {
    use crate::alternator::Compression;
    use crate::config::choices::Codec;

    let choose = |_, codec| match codec {
        Codec::Off => None,
        Codec::Gzip => Some(Compression::gzip()),
        Codec::Deflate => Some(Compression::deflate()),
    };
    config.set(&mut builder.encoding.requests, "compress_requests", choose)?;
    config.set(&mut builder.encoding.responses, "compress_responses", choose)?;
    if let Some(requests) = &mut builder.encoding.requests {
        config.set(requests, "compression.level", Compression::level)?;
        config.set(requests, "compression.threshold", |it, bytes: u64| {
            it.threshold(bytes as usize)
        })?;
    }
    Ok(())
}
