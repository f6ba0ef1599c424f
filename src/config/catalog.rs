//! Every setting of the library's. The names follow the builders' methods.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::choices::{Codec, StrategyName};
use super::lists::{AddressMap, Headers, Pairs, Statuses};
use super::setting::Setting;
use super::value::{Percent, WholePercent};
use crate::alternator::{Affinity, Placement, Scope};
use crate::balance::LoadSignal;
use crate::call::Replay;
use crate::endpoint::Endpoint;
use crate::transport::Protocol;

type Size = u64;

macro_rules! settings {
    ($($name:literal $(| $alias:literal)?: $type:ty, $help:literal $(, $mark:ident)?;)*) => {
        &[$(Setting::new::<$type>($name, $help)$(.or($alias))?$(.$mark())?),*]
    };
}

pub(super) const CATALOG: &[Setting] = settings! {
    "seeds" | "seed": Vec<Endpoint>, "Alternator nodes from which to discover the others";
    "without_discovery": bool, "Balance over the seeds themselves";
    "datacenter": String, "Use only this datacenter";
    "rack": String, "Use this rack, and the rest of its datacenter while it has no healthy node";
    "scope": Scope, "A chain of fallbacks, such as `dc1/rack1, dc1, dc2+dc3, *`";
    "affinity": Affinity, "Which writes go to their partition's coordinator: none, rmw or any-write";
    "placement": Placement, "How that coordinator is chosen: ring, official or python";
    "partition_keys" | "partition_key": Pairs, "Tables' partition keys, as TABLE=ATTRIBUTE";
    "token_aware": bool, "Send each request to a node that holds its data (experimental)";
    "track_hot_partitions": bool, "Count requests by partition key";
    "table_refresh_interval": Duration, "Between reads of a table's key and placement";
    "access_key_id": String, "The id of the key that signs requests";
    "secret_access_key": String, "Its secret", secret;
    "session_token": String, "Its session token", secret;
    "access_key_id_file": PathBuf, "A file that holds the id, and may change";
    "secret_access_key_file": PathBuf, "A file that holds the secret, and may change";
    "region": String, "The region named in signatures";
    "compress_requests": Codec, "gzip, deflate or off";
    "compress_responses": Codec, "gzip, deflate or off";
    "compression.level": u32, "The effort spent on a request, from 1 to 9";
    "compression.threshold": Size, "The size below which a request is sent as it is";
    "trim_headers": bool, "Drop the headers that Alternator does not read";
    "user_agent": String, "The User-Agent; empty text sends none";

    "nodes" | "node": Vec<Endpoint>, "A fixed list of an HTTP or gRPC fleet's nodes";
    "dns.name" | "dns": Endpoint, "A name and port whose addresses are the fleet's nodes";
    "dns.ttl": Duration, "How long those addresses are used";
    "srv.name" | "srv": String, "A name whose SRV records are the fleet's nodes";
    "srv.scheme": String, "Their scheme";
    "srv.name_server": SocketAddr, "The DNS server to ask, in place of the system's";
    "kubernetes.service": String, "The Service whose pods are the fleet's nodes";
    "kubernetes.namespace": String, "Its namespace";
    "kubernetes.port_name": String, "The name of its port";
    "kubernetes.target_port": u16, "The number of the pods' port";
    "kubernetes.scheme": String, "The pods' scheme";
    "kubernetes.prefer_ipv6": bool, "Use a dual-stack Service's IPv6 addresses";
    "kubernetes.pod_names_as_ids": bool, "Place pods on the ring by name";
    "kubernetes.debounce": Duration, "The quiet time after which a change is taken";
    "kubernetes.max_debounce": Duration, "The longest that a change waits";
    "protocol": Protocol, "http1, http2 or auto";
    "ping_interval": Duration, "The silence after which an HTTP/2 connection with a stream is pinged";
    "host": String, "The service's name, for Host and for TLS";
    "base_path": String, "What goes before every path";
    "default_headers" | "default_header": Headers, "Headers for every request, one to a line", secret;
    "key_header": String, "The header that holds a request's key";
    "reads": Vec<String>, "gRPC methods or paths that change nothing";
    "idempotent": Vec<String>, "Those that may run twice";
    "long_running": Vec<String>, "Those that are streams, or slow by nature";
    "replay_buffer": Size, "How much of a streamed request is kept for a retry";
    "health_check.path": String, "The path that active checks GET";
    "health_check.grpc": String, "The service that they ask grpc.health.v1 about, or * for all";
    "health_check.interval": Duration, "Between checks of a node";
    "health_check.timeout": Duration, "The time allowed for a check";
    "health_check.unhealthy_threshold": u32, "Failed checks in a row that drain a node";
    "health_check.healthy_threshold": u32, "Passed checks in a row that bring it back";
    "health_check.expected_statuses": Statuses, "The statuses that pass, such as 200-299, 304";
    "probe_path": String, "The path that probes GET";
    "rollout.old_balancer": Endpoint, "The load balancer that gets what does not go direct";
    "rollout.percent": WholePercent, "The share that goes direct";

    "strategy": StrategyName, "round-robin, least-loaded, least-latency, ring or cache-aware";
    "ring.virtual_nodes": u32, "Points on the ring for each node";
    "ring.balance_factor": f64, "The bound on a node's load, relative to the mean";
    "ring.load_signal": LoadSignal, "What counts as load: in-flight or occupancy";
    "ring.max_hops": usize, "How many busy nodes a key may pass over";
    "health" | "health.enabled": bool, "Whether nodes are ejected";
    "health.consecutive_failures": u32, "Failures in a row that eject a node";
    "health.base_ejection_time": Duration, "The length of a first ejection";
    "health.max_ejection_time": Duration, "The longest ejection";
    "health.max_ejection_percent": WholePercent, "The most nodes that are ejected at once";
    "health.slow_factor": f64, "How many times slower than its peers a node is ejected";
    "fade_in" | "fade_in.enabled": bool, "Ramp up new nodes";
    "fade_in.duration": Duration, "The length of the ramp";
    "fade_in.exponent": f64, "Its shape";
    "zones.prefer" | "zone": String, "The caller's zone or rack, whose nodes are preferred";
    "zones.ramp": Duration, "How long the local share takes to grow";
    "zones.latency_margin": f64, "How much slower the local nodes may be";
    "translate_addresses": AddressMap, "Where listed nodes are reached, as LISTED=REACHABLE";
    "refresh_interval": Duration, "Between polls for the node list while there is traffic";
    "idle_refresh_interval": Duration, "Between polls while there is none";
    "metrics_label": String, "The `balancer` label on metrics";

    "deadline": Duration, "The time allowed for a whole call";
    "attempt_timeout": Duration, "The time allowed for one attempt";
    "connect_timeout": Duration, "The time allowed for opening a connection to a node";
    "idle_timeout": Duration, "Until an unused connection to a node is closed";
    "max_connection_age": Duration, "Until a connection to a node is replaced";
    "max_connections_per_node": usize, "The most connections to one node";
    "max_in_flight": usize, "The most requests under way";
    "max_queued": usize, "The most requests that wait their turn";
    "max_queued_bytes": Size, "The most bytes of their bodies";
    "max_response_bytes": Size, "The largest response that is buffered";
    "retry.max_attempts": u32, "The most attempts that reach a node";
    "retry.budget": f64, "Retries as a share of requests";
    "retry.backoff": Duration, "The pause before the first retry";
    "retry.replay": Replay, "What goes again if it may have run: never, reads, idempotent or always";
    "retry.replay_hung_writes": Duration, "After how long an idempotent write leaves a hung node";
    "hedge" | "hedge.enabled": bool, "Whether a late read gets a second copy";
    "hedge.after": Duration, "Send that copy after a fixed time";
    "hedge.at_percentile": Percent, "Send it at a percentile of the latency";
    "hedge.budget": f64, "Second copies as a share of requests";
    "tls.ca_file" | "ca": PathBuf, "The certificate authorities to trust; the file may change";
    "tls.certificate_file": PathBuf, "The client certificate, with its chain; the file may change";
    "tls.key_file": PathBuf, "Its private key; the file may change";
    "tls.system_roots": bool, "Trust the system's root certificates";
    "tls.server_name" | "server_name": String, "The name in the nodes' certificates";
    "tls.session_resumption": bool, "Resume TLS sessions";
    "tls.key_log_file": PathBuf, "Where to log session secrets for Wireshark";
    "tls.danger_skip_verification": bool, "Accept any certificate";
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_settings_answer_to_one_name() {
        for name in CATALOG.iter().flat_map(|it| [it.name()].into_iter().chain(it.alias())) {
            assert_eq!(CATALOG.iter().filter(|it| it.is_called(name)).count(), 1, "{name}");
        }
    }

    #[test]
    fn the_manual_names_every_setting() {
        let manual = include_str!("../../docs/settings.md");
        for setting in CATALOG {
            assert!(manual.contains(&format!("`{}`", setting.name())), "{}", setting.name());
        }
    }
}
