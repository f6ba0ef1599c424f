//! Splitting a batch into requests: one entry for each key, grouped by replica, within the limits.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use serde_json::value::RawValue;

use crate::alternator::table::decimal::Decimal;
use crate::alternator::table::parameters::invalid;
use crate::alternator::table::target::Target;
use crate::error::Error;

/// Half of the server's limit on a request, which leaves room for the largest item.
const MAX_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Get,
    Put,
    Delete,
}

/// A key or an item, as JSON.
pub(super) type Input = (Action, Result<String, Error>);

pub(super) struct Entry {
    pub(super) action: Action,
    pub(super) json: String,
    pub(super) key: String,
    /// Its places in the batch. A later write of a key replaces an earlier one.
    pub(super) positions: Vec<usize>,
}

/// An item's key as text that is the same however its numbers are spelt, and as JSON. Without
/// `names`, every attribute is part of the key.
pub(super) fn key_of(item: &str, names: Option<&[String]>) -> Option<(String, Value)> {
    let item: BTreeMap<String, &RawValue> = serde_json::from_str(item).ok()?;
    let (mut text, mut key) = (String::new(), serde_json::Map::new());
    for (name, value) in
        item.into_iter().filter(|(name, _)| names.is_none_or(|it| it.contains(name)))
    {
        let value: Value = serde_json::from_str(value.get()).ok()?;
        text += &match value["N"].as_str() {
            Some(number) => format!("{name:?}{:?}", Decimal::parse(number)?),
            None => format!("{name:?}{value}"),
        };
        key.insert(name, value);
    }
    names.is_none_or(|names| names.len() == key.len()).then(|| (text, key.into()))
}

/// The inputs that cannot be sent go to `refuse`, with their positions.
pub(super) fn split(
    target: &Target,
    inputs: Vec<Input>,
    names: Option<&[String]>,
    mut refuse: impl FnMut(usize, Error),
) -> Vec<Vec<Entry>> {
    let (mut groups, mut places) = (BTreeMap::<_, Vec<Entry>>::new(), HashMap::new());
    for (position, (action, json)) in inputs.into_iter().enumerate() {
        let keyless = || invalid("an item", "it lacks an attribute of the table's key");
        let (json, (key, attributes)) = match json
            .and_then(|json| key_of(&json, names).map(|key| (json, key)).ok_or_else(keyless))
        {
            Ok(entry) => entry,
            Err(error) => {
                refuse(position, error);
                continue;
            }
        };
        let &mut (replica, index) = places.entry(key.clone()).or_insert_with(|| {
            let replica = target.cluster.replica_of(&target.name, &attributes);
            (replica, groups.get(&replica).map_or(0, Vec::len))
        });
        let group = groups.entry(replica).or_default();
        match group.get_mut(index) {
            Some(earlier) => {
                (earlier.action, earlier.json) = (action, json);
                earlier.positions.push(position);
            }
            None => group.push(Entry { action, json, key, positions: vec![position] }),
        }
    }
    groups.into_values().flat_map(within_limits).collect()
}

fn within_limits(entries: Vec<Entry>) -> Vec<Vec<Entry>> {
    let (mut chunks, mut bytes) = (Vec::<Vec<Entry>>::new(), 0);
    for entry in entries {
        let most = if entry.action == Action::Get { 100 } else { 25 };
        bytes += entry.json.len();
        match chunks.last_mut().filter(|chunk| chunk.len() < most && bytes <= MAX_BYTES) {
            Some(chunk) => chunk.push(entry),
            None => {
                bytes = entry.json.len();
                chunks.push(vec![entry]);
            }
        }
    }
    chunks
}
