//! Listing and watching a service's EndpointSlices, for ever.
//!
//! `kube::runtime::watcher` would not do: it does not say when an outage is over, never reports a
//! silent server, and reopens a watch that ends at once without a pause.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{Api, ListParams, WatchEvent, WatchParams};
use kube::{Client, ResourceExt};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::environment::Random;
use crate::error::describe;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// The server is asked to end each watch after this long, so one that outlasts it is dead.
const WATCH_SECONDS: u32 = 60;
const WATCH_TIMEOUT: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 10);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// The status of a watch that starts from a version which the server has forgotten.
const GONE: u16 = 410;

pub(super) enum Update {
    /// Every slice, in place of those known. It also ends an outage.
    Listed(Vec<EndpointSlice>),
    Applied(Box<EndpointSlice>),
    Deleted(String),
    Failed(String),
}

/// A stream that never ends.
pub(super) fn updates(
    client: Client,
    namespace: &str,
    service: &str,
) -> BoxStream<'static, Update> {
    let watch = Watch {
        api: Api::namespaced(client, namespace),
        selector: format!("kubernetes.io/service-name={service}"),
        version: None,
        events: None,
        opened: None,
        pause: SHORTEST_PAUSE,
    };
    stream::unfold(watch, |mut watch| async { Some((watch.next().await, watch)) }).boxed()
}

struct Watch {
    api: Api<EndpointSlice>,
    selector: String,
    /// Where to resume. Without one, the slices are listed afresh.
    version: Option<String>,
    events: Option<BoxStream<'static, kube::Result<WatchEvent<EndpointSlice>>>>,
    /// When the last attempt to open a watch began.
    opened: Option<Instant>,
    /// The least time between attempts, before jitter.
    pause: Duration,
}

enum WatchError {
    Expired,
    Failed(String),
}

impl Watch {
    async fn next(&mut self) -> Update {
        loop {
            match self.step().await {
                Ok(Some(update)) => return update,
                Ok(None) => {}
                Err(cause) => {
                    (self.version, self.events) = (None, None);
                    self.pause = (self.pause * 2).min(LONGEST_PAUSE);
                    if let WatchError::Failed(problem) = cause {
                        return Update::Failed(problem);
                    }
                }
            }
        }
    }

    async fn step(&mut self) -> Result<Option<Update>, WatchError> {
        let (Some(events), Some(opened)) = (&mut self.events, self.opened) else {
            return self.reopen().await;
        };
        let event = timeout_at(opened + WATCH_TIMEOUT, events.next()).await.map_err(|_| {
            WatchError::Failed("the watch of its EndpointSlices went silent".to_owned())
        })?;
        if opened.elapsed() >= LONGEST_PAUSE {
            self.pause = SHORTEST_PAUSE;
        }
        Ok(match event.transpose().map_err(cannot("watch"))? {
            Some(WatchEvent::Added(slice) | WatchEvent::Modified(slice)) => {
                self.version = slice.resource_version();
                Some(Update::Applied(Box::new(slice)))
            }
            Some(WatchEvent::Deleted(slice)) => {
                self.version = slice.resource_version();
                Some(Update::Deleted(slice.name_any()))
            }
            Some(WatchEvent::Bookmark(bookmark)) => {
                self.version = Some(bookmark.metadata.resource_version);
                None
            }
            Some(WatchEvent::Error(status)) => {
                return Err(cannot("watch")(kube::Error::Api(status.boxed())));
            }
            None => {
                self.events = None;
                None
            }
        })
    }

    async fn reopen(&mut self) -> Result<Option<Update>, WatchError> {
        if let Some(opened) = self.opened {
            // Jitter keeps clients from returning together to a server that has just restarted.
            sleep_until(opened + Random::default().jitter(self.pause, 0.5, 1.0)).await;
        }
        self.opened = Some(Instant::now());
        timeout(REQUEST_TIMEOUT, self.open()).await.map_err(|_| {
            WatchError::Failed(format!("the API server gave no answer within {REQUEST_TIMEOUT:?}"))
        })?
    }

    /// The list is reported only after its watch has opened. A role that may `list` but not `watch`
    /// therefore gets an error, and not a list that silently goes stale.
    async fn open(&mut self) -> Result<Option<Update>, WatchError> {
        let mut listed = None;
        if self.version.is_none() {
            let params = ListParams::default().labels(&self.selector);
            let list = self.api.list(&params).await.map_err(cannot("list"))?;
            self.version = list.metadata.resource_version;
            listed = Some(Update::Listed(list.items));
        }
        let params = WatchParams::default().labels(&self.selector).timeout(WATCH_SECONDS);
        let version = self.version.as_deref().unwrap_or("0");
        let events = self.api.watch(&params, version).await.map_err(cannot("watch"))?;
        self.events = Some(events.boxed());
        Ok(listed)
    }
}

fn cannot(verb: &'static str) -> impl Fn(kube::Error) -> WatchError {
    move |error| {
        let cause = match error {
            kube::Error::Api(status) if status.code == GONE && verb == "watch" => {
                return WatchError::Expired;
            }
            kube::Error::Api(status) => format!("{} (HTTP {})", status.message, status.code),
            error => describe(&error),
        };
        WatchError::Failed(format!("cannot {verb} its EndpointSlices: {cause}"))
    }
}
