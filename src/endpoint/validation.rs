//! What a list of nodes must not hold.

use std::collections::HashMap;

use super::node::{Endpoint, MAX_WEIGHT};

const MAX_ID_BYTES: usize = 512;

/// Checks each node by itself, as any list must pass.
pub(crate) fn validate_each(nodes: &[Endpoint]) -> Result<(), String> {
    nodes.iter().try_for_each(|node| {
        let weight = node.weight();
        if !(1..=MAX_WEIGHT).contains(&weight) {
            Err(format!("the weight of {node} is {weight}, but it must be from 1 to 1,000"))
        } else if node.id().trim().is_empty() || node.id().len() > MAX_ID_BYTES {
            Err(format!("the id of {node} must not be blank, or over {MAX_ID_BYTES} bytes"))
        } else {
            Ok(())
        }
    })
}

/// A fixed list cannot be showing a node in mid-move, so there two entries for one id must agree.
pub(crate) fn validate_fixed(nodes: &[Endpoint]) -> Result<(), String> {
    validate_each(nodes)?;
    let mut by_id = HashMap::new();
    nodes.iter().try_for_each(|node| match by_id.insert(node.id(), node) {
        Some(other) if other.url() != node.url() => {
            Err(format!("the id {:?} is given to both {other} and {node}", node.id()))
        }
        Some(other) if other.weight() != node.weight() => {
            Err(format!("{node} has two weights, {} and {}", other.weight(), node.weight()))
        }
        _ => Ok(()),
    })
}
