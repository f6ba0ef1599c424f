//! From EndpointSlices to a list of nodes, by Skipper's rules.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use k8s_openapi::api::discovery::v1::{Endpoint as Entry, EndpointPort, EndpointSlice};

use crate::endpoint::Endpoint;
use crate::error::{Error, require};

/// Which of a pod's addresses and ports make its node.
#[derive(Clone, Debug, Default)]
pub(super) struct Selection {
    pub(super) port: Port,
    pub(super) scheme: Option<String>,
    pub(super) prefers_ipv6: bool,
    pub(super) uses_pod_names: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Port {
    #[default]
    Only,
    Named(String),
    Number(u16),
}

/// What matters of one EndpointSlice, so that an edit of anything else is no change.
#[derive(Default, PartialEq)]
pub(super) struct Slice {
    ready: Vec<(IpAddr, Endpoint)>,
    terminating: Vec<IpAddr>,
    /// Whether its pods, ready or not, have IPv6 addresses. `None` if it has no usable pod.
    is_ipv6: Option<bool>,
    /// Why some or all of its pods are left out.
    problem: Option<String>,
}

#[derive(PartialEq)]
pub(super) struct Listing {
    pub(super) nodes: Vec<Endpoint>,
    pub(super) warnings: Vec<String>,
}

impl Selection {
    pub(super) fn validate(&self) -> Result<(), Error> {
        require(self.port != Port::Number(0), "target_port", "it must not be zero")?;
        let is_known = matches!(self.scheme.as_deref(), None | Some("http" | "https" | "h2c"));
        require(is_known, "scheme", "it must be http, https or h2c")
    }

    pub(super) fn read(&self, slice: &EndpointSlice) -> Slice {
        let mut read = Slice::default();
        for entry in &slice.endpoints {
            if let Err(problem) = self.add(entry, slice, &mut read) {
                read.problem = Some(problem);
            }
        }
        read
    }

    fn add(&self, entry: &Entry, slice: &EndpointSlice, read: &mut Slice) -> Result<(), String> {
        let address = entry.addresses.first().map_or("", String::as_str);
        let ip: IpAddr =
            address.parse().map_err(|_| format!("{address:?} is not an IP address"))?;
        let conditions = entry.conditions.clone().unwrap_or_default();
        if conditions.terminating == Some(true) {
            read.terminating.push(ip);
        }
        let (scheme, port) = self.scheme_and_port(slice.ports.as_deref().unwrap_or_default())?;
        read.is_ipv6 = Some(ip.is_ipv6());
        if conditions.ready == Some(false) {
            return Ok(());
        }
        // Parsed from a URL, since that keeps the API's own spelling as the id.
        let url = match ip {
            IpAddr::V4(_) => format!("{scheme}://{address}:{port}"),
            IpAddr::V6(_) => format!("{scheme}://[{address}]:{port}"),
        };
        let mut node = url.parse::<Endpoint>().map_err(|error| error.to_string())?;
        let pod_name = entry.target_ref.as_ref().and_then(|pod| pod.name.as_ref());
        if let Some(name) = pod_name.or(entry.hostname.as_ref()).filter(|_| self.uses_pod_names) {
            node = node.with_id(name);
        }
        if let Some(zone) = &entry.zone {
            node = node.with_zone(zone);
        }
        if let Some(machine) = &entry.node_name {
            node = node.with_machine(machine);
        }
        read.ready.push((ip, node));
        Ok(())
    }

    fn scheme_and_port(&self, ports: &[EndpointPort]) -> Result<(&str, i32), String> {
        let tcp =
            ports.iter().filter(|port| matches!(port.protocol.as_deref(), None | Some("TCP")));
        let mut candidates = tcp.clone().filter(|port| match &self.port {
            Port::Only => true,
            Port::Named(name) => name_of(port) == name,
            Port::Number(number) => port.port == Some((*number).into()),
        });
        let (listed, rival) = (candidates.next(), candidates.next());
        let names = || tcp.clone().map(name_of).collect::<Vec<_>>();
        let number = match (&self.port, listed.and_then(|port| port.port), rival) {
            (Port::Number(number), ..) => (*number).into(),
            (_, Some(number), None) => number,
            (Port::Named(name), ..) => {
                return Err(format!("no TCP port is named {name:?}, only {:?}", names()));
            }
            (Port::Only, ..) => {
                return Err(format!(
                    "its TCP ports are {:?}; choose with `port_name` or `target_port`",
                    names()
                ));
            }
        };
        let implied = match listed.and_then(|port| port.app_protocol.as_deref()) {
            Some("kubernetes.io/h2c") => "h2c",
            _ => "http",
        };
        Ok((self.scheme.as_deref().unwrap_or(implied), number))
    }

    /// The nodes of a whole service. It is an error if it has pods and none can be used.
    pub(super) fn merge(&self, slices: &BTreeMap<String, Slice>) -> Result<Listing, String> {
        let problems: BTreeSet<_> = slices.values().flat_map(|slice| &slice.problem).collect();
        let families: Vec<_> = slices.values().flat_map(|slice| slice.is_ipv6).collect();
        if let (Some(&problem), []) = (problems.first(), families.as_slice()) {
            return Err(problem.clone());
        }
        // A dual-stack service lists each pod twice, and a pod must be on the ring once.
        let has_preferred = families.contains(&self.prefers_ipv6);
        // Slices are updated one by one, so another may still call a terminating pod ready.
        let terminating: HashSet<_> =
            slices.values().flat_map(|slice| &slice.terminating).collect();
        let nodes: BTreeMap<_, _> = slices
            .values()
            .flat_map(|slice| &slice.ready)
            .filter(|(ip, _)| !has_preferred || ip.is_ipv6() == self.prefers_ipv6)
            .filter(|(ip, _)| !terminating.contains(ip))
            .map(|(_, node)| (node.sort_key(), node))
            .collect();
        let left_out = |problem| format!("some pods are left out: {problem}");
        let no_pod = nodes.is_empty().then(|| "no pod is ready".to_owned());
        Ok(Listing {
            warnings: problems.into_iter().map(left_out).chain(no_pod).collect(),
            nodes: nodes.into_values().cloned().collect(),
        })
    }
}

fn name_of(port: &EndpointPort) -> &str {
    port.name.as_deref().unwrap_or_default()
}
