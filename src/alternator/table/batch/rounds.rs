//! Sending one chunk of a batch, and again whatever the server leaves unprocessed.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::chunks::{Action, Entry, key_of};
use crate::alternator::handle::parse_json;
use crate::alternator::table::target::Target;
use crate::call::RequestOptions;
use crate::error::{Attempt, Error, ErrorKind};

const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// Rounds in a row that may leave everything unprocessed. Their pauses take two to three seconds.
const IDLE_ROUNDS: u32 = 8;

/// The item that was read, if there is one.
pub(super) type Found = Result<Option<Box<RawValue>>, Error>;

#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) is_consistent: bool,
    pub(super) options: RequestOptions,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Reply {
    responses: Option<HashMap<String, Vec<Box<RawValue>>>>,
    #[serde(alias = "UnprocessedKeys")]
    unprocessed_items: Option<HashMap<String, Value>>,
}

pub(super) async fn send(
    target: &Target,
    mut entries: Vec<Entry>,
    terms: Terms,
) -> Vec<(Entry, Found)> {
    let (mut done, mut idle_rounds, mut may_have_run) = (Vec::new(), 0, false);
    let error = loop {
        let before = done.len();
        match round(target, &entries, terms, &mut may_have_run).await {
            Err(error) => break error,
            Ok((mut found, unprocessed)) => {
                let ended = entries.extract_if(.., |entry| !unprocessed.contains(&entry.key));
                done.extend(ended.map(|entry| {
                    let item = found.remove(&entry.key);
                    (entry, Ok(item))
                }));
            }
        }
        idle_rounds = if done.len() > before { 0 } else { idle_rounds + 1 };
        if entries.is_empty() || idle_rounds == IDLE_ROUNDS {
            break Error::new(
                ErrorKind::Overloaded,
                "the server keeps leaving the item unprocessed",
            );
        }
        let random = &target.cluster.environment().random;
        tokio::time::sleep(random.jitter(FIRST_PAUSE * (1 << idle_rounds), 0.3, 0.5)).await;
    };
    let error = if may_have_run {
        error.after_running().repeatable(terms.options.idempotent != Some(false))
    } else {
        error
    };
    done.extend(entries.into_iter().map(|entry| (entry, Err(error.clone()))));
    done
}

/// The items that were found, and the keys that were left unprocessed. `may_have_run` is set if an
/// attempt that failed may have processed those after all.
async fn round(
    target: &Target,
    entries: &[Entry],
    terms: Terms,
    may_have_run: &mut bool,
) -> Result<(HashMap<String, Box<RawValue>>, HashSet<String>), Error> {
    let element = |Entry { action, json, .. }: &Entry| match action {
        Action::Get => json.clone(),
        Action::Put => format!(r#"{{"PutRequest":{{"Item":{json}}}}}"#),
        Action::Delete => format!(r#"{{"DeleteRequest":{{"Key":{json}}}}}"#),
    };
    let list = entries.iter().map(element).collect::<Vec<_>>().join(",");
    let (operation, part) = match entries[0].action {
        Action::Get => (
            "BatchGetItem",
            format!(r#"{{"Keys":[{list}],"ConsistentRead":{}}}"#, terms.is_consistent),
        ),
        _ => ("BatchWriteItem", format!("[{list}]")),
    };
    let body = format!(r#"{{"RequestItems":{{{}:{part}}}}}"#, json!(target.name));
    let (Reply { responses, unprocessed_items }, delivery) =
        target.cluster.call_json(operation, body.into(), terms.options, parse_json).await?;
    *may_have_run |= delivery.failures().iter().any(Attempt::may_have_run);

    // The server has accepted the keys, so the first has the names of them all.
    let names: Vec<String> = match entries[0].action {
        Action::Get => serde_json::from_str::<HashMap<String, Value>>(&entries[0].json)
            .unwrap_or_default()
            .into_keys()
            .collect(),
        _ => target.key_names(terms.options).await?.to_vec(),
    };
    let known = |item: &str| {
        let key = key_of(item, Some(&names))
            .map(|(key, _)| key)
            .filter(|key| entries.iter().any(|it| it.key == *key));
        let message = format!("the reply to {operation} has a key that was not sent");
        key.ok_or_else(|| {
            Error::new(ErrorKind::InvalidResponse, message).after_running().repeatable(true)
        })
    };
    let found = responses
        .into_iter()
        .flatten()
        .flat_map(|(_, items)| items)
        .map(|item| Ok((known(item.get())?, item)));
    let left = unprocessed_items
        .iter()
        .flatten()
        .filter_map(|(_, part)| part.get("Keys").unwrap_or(part).as_array())
        .flatten();
    let unprocessed = left.map(|element| match entries[0].action {
        Action::Get => known(&element.to_string()),
        _ => known(
            &element
                .pointer("/PutRequest/Item")
                .unwrap_or(&element["DeleteRequest"]["Key"])
                .to_string(),
        ),
    });
    Ok((found.collect::<Result<_, Error>>()?, unprocessed.collect::<Result<_, _>>()?))
}
