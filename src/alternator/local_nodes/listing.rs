//! The body of a `/localnodes` reply.

use serde_json::value::RawValue;

use crate::discovery::MAX_NODES;
use crate::endpoint::Endpoint;

const MAX_QUOTED_CHARS: usize = 60;

#[derive(Debug, Default)]
pub(super) struct Listing {
    pub(super) nodes: Vec<Endpoint>,
    /// Says which entries were skipped, if any were.
    pub(super) warning: Option<String>,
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
        warning => Ok(Listing { nodes, warning }),
    }
}

fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(MAX_QUOTED_CHARS).collect::<String>())
}
