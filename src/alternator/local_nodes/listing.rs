//! The body of a `/localnodes` reply.

use std::net::IpAddr;
use std::ops::Deref;

use serde_json::value::RawValue;

use crate::discovery::{MAX_NODES, Translation};
use crate::endpoint::Endpoint;

const MAX_QUOTED_CHARS: usize = 60;
const LOOPBACK_ADVICE: &str = "set `rpc_address` or `broadcast_rpc_address` in each node's \
                               scylla.yaml to an address that clients can reach";

/// Nodes sorted by id, each once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct NodeSet(Vec<Endpoint>);

impl NodeSet {
    pub(super) fn contains(&self, node: &Endpoint) -> bool {
        self.0.binary_search_by(|other| other.id().cmp(node.id())).is_ok()
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.iter().any(|node| other.contains(node))
    }
}

impl Deref for NodeSet {
    type Target = [Endpoint];

    fn deref(&self) -> &[Endpoint] {
        &self.0
    }
}

impl<'a> FromIterator<&'a Endpoint> for NodeSet {
    fn from_iter<I: IntoIterator<Item = &'a Endpoint>>(nodes: I) -> Self {
        let mut nodes = Vec::from_iter(nodes.into_iter().cloned());
        nodes.sort_by(|a, b| a.id().cmp(b.id()));
        nodes.dedup_by(|a, b| a.id() == b.id());
        Self(nodes)
    }
}

#[derive(Debug)]
pub(super) struct Listing {
    pub(super) nodes: NodeSet,
    /// Says which entries were skipped or replaced.
    pub(super) warnings: Vec<String>,
}

impl Listing {
    /// A loopback address in a remote node's list would lead to this machine. Such entries are
    /// dropped unless the user translates them, and `responder` stands in if nothing else is left.
    pub(super) fn replace_loopback(&mut self, responder: &Endpoint, translation: &Translation) {
        let is_unusable = |node: &Endpoint| is_loopback(node) && !translation.covers(node);
        let Some(example) = self.nodes.iter().find(|node| is_unusable(node)).cloned() else {
            return;
        };
        self.nodes = self.nodes.iter().filter(|node| !is_unusable(node)).collect();
        let host = example.host();
        self.warnings.push(if self.nodes.is_empty() {
            self.nodes = NodeSet::from_iter([responder]);
            format!(
                "{responder} lists only the loopback address {host}, so it is used itself; \
                 {LOOPBACK_ADVICE}"
            )
        } else {
            format!("skipped the listed loopback address {host}; {LOOPBACK_ADVICE}")
        });
    }
}

fn is_loopback(node: &Endpoint) -> bool {
    let ip = node.host().parse::<IpAddr>();
    node.host() == "localhost" || ip.is_ok_and(|ip| ip.to_canonical().is_loopback())
}

/// Nodes take their scheme and port from `seed`, since the server lists neither.
pub(super) fn parse(body: &[u8], seed: &Endpoint) -> Result<Listing, String> {
    let entries: Vec<&RawValue> = serde_json::from_slice(body).map_err(|_| match body {
        [] => "the reply is empty".to_owned(),
        _ => format!(
            "the reply is not a JSON array of addresses: {}",
            quote(&String::from_utf8_lossy(body))
        ),
    })?;
    if entries.len() > MAX_NODES {
        return Err(format!(
            "the reply lists {} nodes, over the limit of {MAX_NODES}",
            entries.len()
        ));
    }
    let (mut nodes, mut unusable) = (Vec::new(), Vec::new());
    for entry in entries {
        match serde_json::from_str::<String>(entry.get()).ok().and_then(|text| seed.sibling(&text))
        {
            Some(node) => nodes.push(node),
            None => unusable.push(entry.get()),
        }
    }
    // The least, so that the warning does not change with the order of the list.
    let example = unusable.iter().min().map(|entry| quote(entry.trim_matches('"')));
    let warning = example.map(|example| {
        format!(
            "skipped {} listed entries that are not addresses, such as {example}",
            unusable.len()
        )
    });
    match warning {
        Some(warning) if nodes.is_empty() => Err(warning),
        warning => Ok(Listing { nodes: nodes.iter().collect(), warnings: Vec::from_iter(warning) }),
    }
}

fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}
