//! The proxy's own settings, beside the library's.

use std::path::PathBuf;
use std::time::Duration;

use alternator_lb::{BoxError, Config, Setting};

use super::callers::Limits;
use super::dynamodb::Policy;

const OWN: [Setting; 16] = [
    Setting::new::<PathBuf>("config", "A TOML file of settings"),
    Setting::new::<String>(
        "listen",
        "The address for callers; 127.0.0.1:8000 by default, and port 0 picks a free one",
    ),
    Setting::new::<String>(
        "admin",
        "The address that serves /healthz, /readyz, /stats and /metrics",
    ),
    Setting::new::<PathBuf>(
        "listener.certificate_file",
        "The chain that callers see; the file may change",
    ),
    Setting::new::<PathBuf>("listener.key_file", "Its private key; the file may change"),
    Setting::new::<bool>(
        "allow_remote_callers",
        "Listen beyond loopback although the proxy holds a key",
    ),
    Setting::new::<bool>("sign_for_callers", "Replace callers' signatures with the proxy's own"),
    Setting::new::<bool>(
        "forward_unknown_resends",
        "Forward a resent unsafe write whose first copy is unknown",
    ),
    Setting::new::<u64>("resend_memory", "How much is kept of recent writes' answers"),
    Setting::new::<usize>("key_segment", "Which part of a path is a fleet's key, counting from 1"),
    Setting::new::<PathBuf>(
        "kubeconfig",
        "How to reach the Kubernetes API server; by default, as the pod's service account",
    ),
    Setting::new::<u64>("max_request_bytes", "The largest DynamoDB request"),
    Setting::new::<usize>("max_callers", "The most connections from callers"),
    Setting::new::<Duration>(
        "caller_idle_timeout",
        "Until a connection that is idle, or whose caller has stopped reading, is closed",
    ),
    Setting::new::<Duration>(
        "caller_body_timeout",
        "The time allowed for a DynamoDB request's body",
    ),
    Setting::new::<Duration>("drain_timeout", "How long requests may go on after SIGTERM"),
];
const FOR_DYNAMODB_ONLY: [&str; 5] = [
    "sign_for_callers",
    "forward_unknown_resends",
    "resend_memory",
    "max_request_bytes",
    "caller_body_timeout",
];

pub fn no_settings() -> Config {
    Config::new().declare(OWN)
}

pub struct Settings {
    pub listen: String,
    pub admin: Option<String>,
    pub certificate: Option<[PathBuf; 2]>,
    pub is_loopback_only: bool,
    pub limits: Limits,
    pub drain_timeout: Duration,
    pub target: Target,
}

pub enum Target {
    DynamoDb(Policy),
    Fleet { is_in_kubernetes: bool, key_segment: Option<usize>, replaces_host: bool },
}

impl Settings {
    pub fn of(config: &Config) -> Result<Self, BoxError> {
        let certificate =
            match (config.get("listener.certificate_file")?, config.get("listener.key_file")?) {
                (Some(chain), Some(key)) => Some([chain, key]),
                (None, None) => None,
                _ => {
                    return Err(
                        "`listener.certificate_file` and `listener.key_file` go together".into()
                    );
                }
            };
        let (usual, holds_secret) = (
            Limits::default(),
            has_key(config) || is_set(config, "tls.key_file") || is_set(config, "default_headers"),
        );
        let limits = Limits {
            idle_timeout: period(config, "caller_idle_timeout", usual.idle_timeout)?,
            max_connections: config.get("max_callers")?.unwrap_or(usual.max_connections),
        };
        if !(1..=10_000_000).contains(&limits.max_connections) {
            return Err("`max_callers` must be from 1 to 10,000,000".into());
        }
        Ok(Self {
            listen: address(config, "listen")?.unwrap_or_else(|| "127.0.0.1:8000".to_owned()),
            admin: address(config, "admin")?,
            certificate,
            is_loopback_only: holds_secret && config.get("allow_remote_callers")? != Some(true),
            limits,
            drain_timeout: period(config, "drain_timeout", Duration::from_secs(20))?,
            target: target(config)?,
        })
    }
}

fn target(config: &Config) -> Result<Target, BoxError> {
    let key_segment = config.get("key_segment")?;
    let is_in_kubernetes = is_set(config, "kubernetes.service");
    if is_set(config, "kubeconfig") && !is_in_kubernetes {
        return Err("`kubeconfig` has no effect without `kubernetes.service`".into());
    }
    if config.get("track_hot_partitions")? == Some(true) {
        return Err("`track_hot_partitions` has no effect, since the proxy shows no keys".into());
    }
    if is_set(config, "seeds") {
        return match key_segment {
            Some(_) => Err("`key_segment` has no effect on an Alternator cluster".into()),
            None => policy(config).map(Target::DynamoDb),
        };
    }
    if !is_in_kubernetes && !["nodes", "dns.name", "srv.name"].iter().any(|it| is_set(config, it)) {
        let fleet = "--nodes, --dns, --srv or --kubernetes-service for a fleet";
        return Err(format!("give --seed for an Alternator cluster, or {fleet}").into());
    }
    if let Some(name) = FOR_DYNAMODB_ONLY.iter().find(|name| is_set(config, name)) {
        return Err(format!("`{name}` has no effect without `seeds`").into());
    }
    if key_segment == Some(0) || (key_segment.is_some() && is_set(config, "key_header")) {
        return Err("`key_segment` counts from 1, and does not go with `key_header`".into());
    }
    Ok(Target::Fleet { is_in_kubernetes, key_segment, replaces_host: is_set(config, "host") })
}

/// Only a ring looks at a key, so a key implies one.
pub fn with_ring_for_key(config: Config) -> Result<Config, BoxError> {
    let Some(key) = ["key_header", "key_segment"].into_iter().find(|it| is_set(&config, it)) else {
        return Ok(config);
    };
    let strategy = config.get::<String>("strategy")?.map(|name| name.to_lowercase());
    match strategy {
        None => Ok(config.with("strategy", "ring")?),
        Some(name) if name == "ring" || name.starts_with("cache") => Ok(config),
        Some(_) => Err(format!("`{key}` needs the `strategy` ring or cache-aware").into()),
    }
}

fn address(config: &Config, name: &str) -> Result<Option<String>, BoxError> {
    let invalid = || format!("`{name}` must be a host and a port, such as 127.0.0.1:8000");
    let text = config.get::<String>(name)?;
    Ok(text.map(|text| host_and_port(&text).ok_or_else(invalid)).transpose()?)
}

/// A port alone is on loopback, and `:8000` is on every interface, as it is for other servers.
fn host_and_port(text: &str) -> Option<String> {
    let text = text.trim_prefix("http://").trim_prefix("https://").trim_suffix('/');
    let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
    let host = if host.is_empty() { "0.0.0.0" } else { host };
    Some(format!("{host}:{}", port.parse::<u16>().ok()?))
}

fn policy(config: &Config) -> Result<Policy, BoxError> {
    let usual = Policy::default();
    let size =
        |name, usual| config.get::<u64>(name).map(|size| size.map_or(usual, |it| it as usize));
    let policy = Policy {
        has_own_key: has_key(config),
        signs_for_callers: config.get("sign_for_callers")? == Some(true),
        forwards_unknown_resends: config.get("forward_unknown_resends")? == Some(true),
        max_request_bytes: size("max_request_bytes", usual.max_request_bytes)?,
        body_timeout: period(config, "caller_body_timeout", usual.body_timeout)?,
        resend_memory: size("resend_memory", usual.resend_memory)?,
    };
    if policy.signs_for_callers && !policy.has_own_key {
        return Err("`sign_for_callers` needs `access_key_id` and `secret_access_key`".into());
    }
    Ok(policy)
}

fn period(config: &Config, name: &str, usual: Duration) -> Result<Duration, BoxError> {
    let period = config.get(name)?.unwrap_or(usual);
    let is_valid = (Duration::from_millis(1)..=Duration::from_secs(86_400)).contains(&period);
    is_valid.then_some(period).ok_or_else(|| format!("`{name}` must be from 1ms to a day").into())
}

fn has_key(config: &Config) -> bool {
    is_set(config, "access_key_id") || is_set(config, "access_key_id_file")
}

fn is_set(config: &Config, name: &str) -> bool {
    config.get::<Vec<String>>(name).is_ok_and(|value| value.is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_read_as_people_write_it() {
        for (text, read) in [
            ("8000", Some("127.0.0.1:8000")),
            (":8000", Some("0.0.0.0:8000")),
            ("http://localhost:8000/", Some("localhost:8000")),
            ("[::1]:0", Some("[::1]:0")),
            ("localhost", None),
            ("127.0.0.1:80000", None),
        ] {
            assert_eq!(host_and_port(text).as_deref(), read);
        }
    }
}
