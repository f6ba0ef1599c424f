//! The slices as they are now, and the debounced list that the balancer sees.
//!
//! No task runs here: the watch advances while the balancer waits for a change. All state lives in
//! fields and changes between awaits, which makes every method safe to cancel.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::stream::{BoxStream, Fuse};
use futures_util::{FutureExt, StreamExt};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::ResourceExt;
use tokio::time::{Instant, sleep_until};

use super::slices::{Listing, Selection, Slice};
use super::watch::Update;
use crate::endpoint::Endpoint;

#[derive(Clone, Copy)]
pub(super) struct Debounce {
    pub(super) quiet: Duration,
    pub(super) max_wait: Duration,
}

/// Changes that are not in the list yet.
#[derive(Clone, Copy)]
struct Burst {
    began: Instant,
    due: Instant,
}

pub(super) struct View {
    updates: Fuse<BoxStream<'static, Update>>,
    selection: Selection,
    debounce: Debounce,
    slices: BTreeMap<String, Slice>,
    has_seen_a_slice: bool,
    burst: Option<Burst>,
    listing: Option<Result<Listing, String>>,
    /// Why the API server cannot be followed, while it cannot.
    outage: Option<String>,
    is_listing_new: bool,
    is_outage_new: bool,
}

impl View {
    pub(super) fn new(
        updates: BoxStream<'static, Update>,
        selection: Selection,
        debounce: Debounce,
    ) -> Self {
        Self {
            updates: updates.fuse(),
            selection,
            debounce,
            slices: BTreeMap::new(),
            has_seen_a_slice: false,
            burst: None,
            listing: None,
            outage: None,
            is_listing_new: false,
            is_outage_new: false,
        }
    }

    /// Completes when [`report`](Self::report) has something new to say.
    pub(super) async fn changed(&mut self) {
        while !self.is_listing_new && !self.is_outage_new {
            self.advance().await;
        }
    }

    /// The list, or why it may be stale. Waits only for the API server's first answer.
    pub(super) async fn report(&mut self) -> Result<Vec<Endpoint>, String> {
        while self.advance().now_or_never().is_some() {}
        loop {
            // What was learnt just before an outage is reported before the outage is.
            let is_listing_new = std::mem::take(&mut self.is_listing_new);
            match (&self.listing, &self.outage) {
                (_, Some(outage)) if !is_listing_new => {
                    self.is_outage_new = false;
                    return Err(outage.clone());
                }
                (Some(Ok(listing)), _) => return Ok(listing.nodes.clone()),
                (Some(Err(problem)), _) => return Err(problem.clone()),
                (None, _) => self.advance().await,
            }
        }
    }

    pub(super) fn warnings(&self) -> &[String] {
        match &self.listing {
            Some(Ok(listing)) => &listing.warnings,
            _ => &[],
        }
    }

    async fn advance(&mut self) {
        let due = self.burst.map(|burst| burst.due);
        tokio::select! {
            // The timer comes first, so that a flood of updates cannot put it off.
            biased;
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => self.rebuild_listing(),
            update = self.updates.select_next_some() => self.apply(update),
        }
    }

    fn apply(&mut self, update: Update) {
        let read = |slice: &EndpointSlice| (slice.name_any(), self.selection.read(slice));
        match update {
            Update::Listed(slices) => {
                self.slices = slices.iter().map(read).collect();
                self.rebuild_listing();
                self.is_listing_new |= self.outage.take().is_some();
                self.is_outage_new = false;
            }
            Update::Applied(slice) => {
                let (name, slice) = read(&slice);
                if self.slices.get(&name) != Some(&slice) {
                    self.slices.insert(name, slice);
                    self.note_change();
                }
            }
            Update::Deleted(name) => {
                self.slices.remove(&name);
                self.note_change();
            }
            Update::Failed(problem) => {
                if self.burst.is_some() {
                    self.rebuild_listing();
                }
                self.is_outage_new |= self.outage.as_ref() != Some(&problem);
                self.outage = Some(problem);
            }
        }
    }

    fn note_change(&mut self) {
        // Debouncing spares the nodes in use from churn. With none in use it would only delay the
        // first request, so the change applies at once.
        if !matches!(&self.listing, Some(Ok(listing)) if !listing.nodes.is_empty()) {
            return self.rebuild_listing();
        }
        let now = Instant::now();
        let began = self.burst.map_or(now, |burst| burst.began);
        let due = (now + self.debounce.quiet).min(began + self.debounce.max_wait);
        self.burst = Some(Burst { began, due });
    }

    fn rebuild_listing(&mut self) {
        self.has_seen_a_slice |= !self.slices.is_empty();
        let listing = Some(if self.has_seen_a_slice {
            self.selection.merge(&self.slices)
        } else {
            Err("it has no EndpointSlice; check its name and namespace".to_owned())
        });
        self.is_listing_new |= listing != self.listing;
        (self.listing, self.burst) = (listing, None);
    }
}
