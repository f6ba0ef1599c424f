//! What each node answers to `/localnodes`.

use std::time::Duration;

use super::State;
use crate::world::{FaultKind, STRANGERS, address, secs};

/// How long gossip takes to notice that a node has stopped talking to its peers.
const DETECTION: Duration = secs(2);

impl State {
    pub(super) fn listing(&self, responder: usize, query: &str) -> String {
        let nodes = &self.world.nodes;
        // The other cluster uses our names for its datacenter and rack, as defaults make likely.
        let taken = self.world.faults.iter().find(|fault| fault.kind == FaultKind::Foreign);
        let place = |node| nodes.get(node).unwrap_or(&nodes[taken.map_or(0, |fault| fault.node)]);
        let is_foreign =
            |node| STRANGERS.contains(&node) || self.has_fault(node, FaultKind::Foreign);

        let parameter = |name| query.split('&').find_map(|pair| pair.strip_prefix(name));
        let own_datacenter = format!("dc{}", place(responder).datacenter);
        let datacenter = parameter("dc=").unwrap_or(&own_datacenter);
        let matches = |node| {
            datacenter == format!("dc{}", place(node).datacenter)
                && parameter("rack=").is_none_or(|rack| rack == format!("r{}", place(node).rack))
        };
        let is_seen = |node| {
            if is_foreign(responder) || is_foreign(node) {
                is_foreign(responder) == is_foreign(node)
            } else {
                node == responder
                    || !self.has_fault(responder, FaultKind::SplitView) && !self.seems_dead(node)
            }
        };
        let listed = (0..nodes.len()).chain(STRANGERS).filter(|&n| is_seen(n) && matches(n));
        format!("{:?}", listed.map(|node| address(node).to_string()).collect::<Vec<_>>())
    }

    fn seems_dead(&self, node: usize) -> bool {
        self.world.faults_at(node, self.now).any(|fault| {
            matches!(fault.kind, FaultKind::Crash | FaultKind::Hang | FaultKind::SplitView)
                && self.now >= fault.during.start + DETECTION
        })
    }
}
