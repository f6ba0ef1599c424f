//! The settings of the builders whose handles send requests.

use super::reader::{Reader, needs};
use crate::call::{Hedge, Retry, Rollout};
use crate::channel::{Declared, Rules};
use crate::client::{ClientSettings, HealthCheck};
use crate::config::lists::{Headers, Statuses};
use crate::config::value::{Percent, WholePercent};
use crate::error::Error;

pub(super) fn apply(config: &Reader<'_>, settings: &mut ClientSettings) -> Result<(), Error> {
    super::balancer::apply(config, &mut settings.balancer)?;
    config.assign(&mut settings.idle_timeout, "idle_timeout")?;
    config.assign(&mut settings.max_connection_age, "max_connection_age")?;
    config.assign(&mut settings.max_connections_per_node, "max_connections_per_node")?;
    #[cfg(feature = "tls")]
    if config.has_any("tls.") {
        tls(config, settings.tls.get_or_insert_default())?;
    }

    let call = &mut settings.call;
    config.assign(&mut call.deadline, "deadline")?;
    config.assign(&mut call.connect_timeout, "connect_timeout")?;
    config.assign(&mut call.max_in_flight, "max_in_flight")?;
    config.assign(&mut call.max_queued, "max_queued")?;
    call.attempt_timeout = config.get("attempt_timeout")?.or(call.attempt_timeout);
    call.max_queued_bytes = config.size("max_queued_bytes")?.unwrap_or(call.max_queued_bytes);
    call.max_response_bytes = config.size("max_response_bytes")?.unwrap_or(call.max_response_bytes);
    health_check(config, &mut settings.health_check)?;
    retry(config, &mut call.retry)?;
    hedge(config, &mut call.hedge)
}

/// Adds what only a fleet of HTTP services has.
pub(super) fn apply_to_fleet(
    config: &Reader<'_>,
    settings: &mut ClientSettings,
) -> Result<(), Error> {
    apply(config, settings)?;
    settings.probe_path = config.get("probe_path")?.or(settings.probe_path.take());
    config.assign(&mut settings.protocol, "protocol")?;
    config.assign(&mut settings.ping_interval, "ping_interval")?;
    defaults(config, settings)?;
    if let Some(old_balancer) = config.get("rollout.old_balancer")? {
        settings.call.rollout = Some(Rollout::new(old_balancer));
    }
    let Some(WholePercent(percent)) = config.get("rollout.percent")? else { return Ok(()) };
    let rollout = settings.call.rollout.as_ref();
    rollout.ok_or_else(|| needs("rollout.percent", "rollout.old_balancer"))?.set_percent(percent)
}

pub(super) fn apply_to_channel(config: &Reader<'_>, rules: &mut Rules) -> Result<(), Error> {
    config.get::<String>("key_header")?.map_or(Ok(()), |name| rules.set_key_header(&name))?;
    rules.replay_buffer = config.size("replay_buffer")?.unwrap_or(rules.replay_buffer);
    ["reads", "idempotent", "long_running"]
        .into_iter()
        .zip([Declared::READ, Declared::IDEMPOTENT, Declared::LONG_RUNNING])
        .try_for_each(|(name, declared)| {
            let methods: Vec<String> = config.get(name)?.unwrap_or_default();
            methods.iter().try_for_each(|method| rules.methods.declare(name, method, declared))
        })
}

fn defaults(config: &Reader<'_>, settings: &mut ClientSettings) -> Result<(), Error> {
    let defaults = &mut settings.defaults;
    config.get::<String>("host")?.map_or(Ok(()), |host| defaults.set_host(&host))?;
    config.get::<String>("base_path")?.map_or(Ok(()), |path| defaults.set_base_path(&path))?;
    let Some(Headers(headers)) = config.get("default_headers")? else { return Ok(()) };
    headers.iter().try_for_each(|(name, value)| defaults.add_header(name, value))
}

fn health_check(config: &Reader<'_>, check: &mut Option<HealthCheck>) -> Result<(), Error> {
    if let Some(path) = config.get::<String>("health_check.path")? {
        *check = Some(HealthCheck::get(path));
    }
    #[cfg(feature = "http2")]
    if !config.has_any("health_check.path")
        && let Some(service) = config.get::<String>("health_check.grpc")?
    {
        *check = Some(HealthCheck::grpc(if service == "*" { "" } else { &service }));
    }
    let Some(check) = check else {
        return if config.has_any("health_check.") {
            Err(needs("health_check", "health_check.path"))
        } else {
            Ok(())
        };
    };
    config.set(check, "health_check.interval", HealthCheck::interval)?;
    config.set(check, "health_check.timeout", HealthCheck::timeout)?;
    config.set(check, "health_check.unhealthy_threshold", HealthCheck::unhealthy_threshold)?;
    config.set(check, "health_check.healthy_threshold", HealthCheck::healthy_threshold)?;
    config.set(check, "health_check.expected_statuses", |check, Statuses(it)| {
        check.expected_statuses(it)
    })
}

fn retry(config: &Reader<'_>, retry: &mut Retry) -> Result<(), Error> {
    config.set(retry, "retry.max_attempts", Retry::max_attempts)?;
    config.set(retry, "retry.budget", Retry::budget)?;
    config.set(retry, "retry.backoff", Retry::backoff)?;
    config.set(retry, "retry.replay", Retry::replay)?;
    config.set(retry, "retry.replay_hung_writes", Retry::replay_hung_writes)
}

fn hedge(config: &Reader<'_>, hedge: &mut Hedge) -> Result<(), Error> {
    match (config.get("hedge")?, config.get("hedge.after")?, config.get("hedge.at_percentile")?) {
        (Some(false), ..) => *hedge = Hedge::disabled(),
        (_, Some(_), Some(_)) => {
            return Err(Error::config("hedge.after", "`hedge.at_percentile` is set as well"));
        }
        (_, Some(delay), None) => *hedge = Hedge::after(delay),
        (_, None, Some(Percent(percentile))) => *hedge = Hedge::at_percentile(percentile),
        (Some(true), None, None) => *hedge = Hedge::new(),
        (None, None, None) => {}
    }
    config.set(hedge, "hedge.budget", Hedge::budget)
}

#[cfg(feature = "tls")]
fn tls(config: &Reader<'_>, tls: &mut crate::transport::Tls) -> Result<(), Error> {
    use std::path::PathBuf;

    use crate::transport::Tls;

    config.set(tls, "tls.ca_file", |tls, path: PathBuf| tls.ca_file(path))?;
    match (config.get::<PathBuf>("tls.certificate_file")?, config.get::<PathBuf>("tls.key_file")?) {
        (Some(chain), Some(key)) => *tls = tls.clone().client_certificate_files(chain, key),
        (Some(_), None) => return Err(needs("tls.certificate_file", "tls.key_file")),
        (None, Some(_)) => return Err(needs("tls.key_file", "tls.certificate_file")),
        (None, None) => {}
    }
    config.set(tls, "tls.system_roots", Tls::system_roots)?;
    config.set(tls, "tls.server_name", |tls, name: String| tls.server_name(name))?;
    config.set(tls, "tls.session_resumption", Tls::session_resumption)?;
    config.set(tls, "tls.key_log_file", |tls, path: PathBuf| tls.key_log_file(path))?;
    if config.get("tls.danger_skip_verification")? == Some(true) {
        *tls = tls.clone().danger_skip_verification();
    }
    Ok(())
}
