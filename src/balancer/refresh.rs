//! The task that keeps the node list fresh.

use std::collections::HashSet;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::engine::{Engine, Observer};
use crate::discovery::{Discover, MAX_NODES};
use crate::endpoint::{Endpoint, validate_each};
use crate::error::describe;
use crate::unwind;

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);
/// A list of more weight is built on a blocking thread, so that no request waits for it.
const BUILT_IN_PLACE: u32 = 32;
const NODES_LOGGED: usize = 10;

pub(super) async fn forever(
    engine: Arc<Engine>,
    discovery: &mut impl Discover,
    observer: Arc<dyn Observer>,
) {
    loop {
        // After a panic only the schedule brings the next poll, so a repeated one cannot spin.
        let changed = async {
            let changed = async { discovery.changed().await };
            if let Err(problem) = unwind::catch("`Discover::changed`", changed).await {
                engine.refresh.note_failure(problem);
                pending().await
            }
        };
        tokio::select! {
            biased;
            () = engine.refresh.due(!engine.fleet.members().is_empty()) => {}
            () = changed => {}
        }
        if and_log(&engine, discovery, &observer).await {
            // A source that is always ready must not starve the runtime.
            tokio::task::yield_now().await;
        } else {
            // A source that fails may keep announcing the change that it could not deliver.
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

/// Refreshes once, and says whether that worked.
pub(super) async fn and_log(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    observer: &Arc<dyn Observer>,
) -> bool {
    let result = once(engine, discovery, observer).await;
    result.map_err(|problem| engine.refresh.note_failure(problem)).is_ok()
}

pub(super) async fn once(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    observer: &Arc<dyn Observer>,
) -> Result<(), String> {
    let discover = async { timeout(DISCOVERY_TIMEOUT, discovery.discover()).await };
    let listed = unwind::catch("the source of nodes", discover)
        .await?
        .map_err(|_| format!("no answer within {DISCOVERY_TIMEOUT:?}"))?
        .map_err(|error| describe(&*error))?;
    if listed.len() > MAX_NODES {
        return Err(format!("{} nodes are listed, over the limit of {MAX_NODES}", listed.len()));
    }
    validate_each(&listed)?;
    let fits = async { engine.fleet.strategy().validate_nodes(&listed) };
    unwind::catch("`Strategy::validate_nodes`", fits).await?.map_err(|error| describe(&*error))?;
    // The list is good even if this panics, so that is reported only after it is published.
    let warnings = unwind::catch("`Discover::warnings`", async move { discovery.warnings() }).await;
    let is_short = listed.iter().map(Endpoint::weight).sum::<u32>() <= BUILT_IN_PLACE;
    let (shared, observer) = (Arc::clone(engine), Arc::clone(observer));
    let publish = move || publish(&shared, listed, observer);
    let build = async {
        if is_short {
            publish();
        } else if let Err(error) = tokio::task::spawn_blocking(publish).await
            && let Ok(panic) = error.try_into_panic()
        {
            std::panic::resume_unwind(panic);
        }
    };
    unwind::catch("`translate_addresses` or `Strategy::build`", build).await?;
    engine.refresh.note_success(warnings?);
    Ok(())
}

fn publish(engine: &Engine, listed: Vec<Endpoint>, observer: Arc<dyn Observer>) {
    let before = engine.fleet.members();
    let members = listed.into_iter().map(|node| engine.refresh.translation.apply(node)).collect();
    let is_changed = engine.fleet.set_members(members, |members| observer.prepare(members));
    let after = engine.fleet.members();
    engine.node_list.send_if_modified(|node_list| {
        node_list.nodes.replace(Arc::clone(&after)).is_none() || is_changed
    });
    if is_changed {
        let (added, removed) = (missing_from(&before, &after), missing_from(&after, &before));
        if added.is_empty() && removed.is_empty() {
            tracing::debug!(
                nodes = after.len(),
                "the same nodes have new scopes, weights or labels"
            );
        } else {
            tracing::info!(nodes = after.len(), ?added, ?removed, "membership changed");
        }
    }
}

/// The first few of `nodes` that `list` lacks.
fn missing_from<'a>(list: &[Endpoint], nodes: &'a [Endpoint]) -> Vec<&'a str> {
    let listed: HashSet<_> = list.iter().map(Endpoint::url).collect();
    nodes.iter().map(Endpoint::url).filter(|url| !listed.contains(url)).take(NODES_LOGGED).collect()
}
