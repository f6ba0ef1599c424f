//! The task that keeps the node list fresh.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::engine::{Engine, Observer};
use crate::discovery::{Discover, MAX_NODES};
use crate::endpoint::Endpoint;
use crate::error::describe;

const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(10);
/// A longer list is built on a blocking thread, so that no request waits for it.
const BUILT_IN_PLACE: usize = 32;
const NODES_LOGGED: usize = 10;

pub(super) async fn forever(
    engine: Arc<Engine>,
    mut discovery: impl Discover,
    observer: Arc<dyn Observer>,
) {
    loop {
        tokio::select! {
            biased;
            () = engine.refresh.due(!engine.fleet.members().is_empty()) => {}
            () = discovery.changed() => {}
        }
        and_log(&engine, &mut discovery, &observer).await;
        // A source that is always ready must not starve the runtime.
        tokio::task::yield_now().await;
    }
}

pub(super) async fn and_log(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    observer: &Arc<dyn Observer>,
) {
    if let Err(problem) = once(engine, discovery, observer).await {
        engine.refresh.note_failure(problem);
    }
}

pub(super) async fn once(
    engine: &Arc<Engine>,
    discovery: &mut impl Discover,
    observer: &Arc<dyn Observer>,
) -> Result<(), String> {
    let listed = timeout(DISCOVERY_TIMEOUT, discovery.discover()).await;
    let listed = listed
        .map_err(|_| format!("no answer within {DISCOVERY_TIMEOUT:?}"))?
        .map_err(|error| describe(&*error))?;
    if listed.len() > MAX_NODES {
        return Err(format!("{} nodes are listed, over the limit of {MAX_NODES}", listed.len()));
    }
    engine.refresh.note_success(discovery.warnings());
    let is_short = listed.len() <= BUILT_IN_PLACE;
    let (engine, observer) = (Arc::clone(engine), Arc::clone(observer));
    let publish = move || publish(&engine, listed, observer);
    if is_short {
        publish();
        return Ok(());
    }
    tokio::task::spawn_blocking(publish)
        .await
        .map_err(|error| format!("cannot build the picker: {error}"))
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
        tracing::info!(nodes = after.len(), ?added, ?removed, "membership changed");
    }
}

/// The first few of `nodes` that `list` lacks.
fn missing_from<'a>(list: &[Endpoint], nodes: &'a [Endpoint]) -> Vec<&'a str> {
    let listed: HashSet<_> = list.iter().map(Endpoint::url).collect();
    nodes.iter().map(Endpoint::url).filter(|url| !listed.contains(url)).take(NODES_LOGGED).collect()
}
