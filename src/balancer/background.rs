//! Starting the background tasks.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::engine::{Engine, Observer};
use super::{refresh, ticks};
use crate::discovery::Discover;
use crate::error::{Error, ErrorKind};

/// Returns once the first list is in.
pub(crate) async fn start(
    engine: &Arc<Engine>,
    mut discovery: impl Discover,
    observer: Arc<dyn Observer>,
) -> Result<(), Error> {
    validate(&discovery)?;
    let failed = |problem| Error::new(ErrorKind::Discovery, format!("discovery failed: {problem}"));
    refresh::once(engine, &mut discovery, &observer).await.map_err(failed)?;
    if engine.fleet.members().is_empty() {
        return Err(failed("it lists no node".to_owned()));
    }
    start_tasks(engine, discovery, observer, true);
    Ok(())
}

/// A short fixed list is in place before this returns.
pub(crate) fn start_lazy(
    engine: &Arc<Engine>,
    discovery: impl Discover,
    observer: Arc<dyn Observer>,
) -> Result<(), Error> {
    validate(&discovery)?;
    start_tasks(engine, discovery, observer, false);
    Ok(())
}

pub(super) fn validate(discovery: &impl Discover) -> Result<(), Error> {
    discovery.validate_source().map_err(|problem| Error::config("nodes", problem))
}

fn start_tasks(
    engine: &Arc<Engine>,
    discovery: impl Discover,
    observer: Arc<dyn Observer>,
    has_list: bool,
) {
    let parts = || (Arc::clone(engine), Arc::clone(&observer));
    #[cfg(feature = "metrics")]
    {
        let (shared, observer) = parts();
        let publisher = Arc::new(Mutex::new(super::metrics::Publisher::new(&engine.metrics_label)));
        engine.keep_running(move || {
            let (engine, observer, publisher) =
                (shared.clone(), observer.clone(), publisher.clone());
            async move { publisher.lock().await.run(|| engine.stats(&*observer)).await }
        });
    }
    let (shared, ticked) = parts();
    engine.keep_running(move || ticks::forever(shared.clone(), ticked.clone()));

    // The source outlives the task, so that a new task can carry on with it.
    let ((shared, observer), source) = (parts(), Arc::new(Mutex::new((discovery, has_list))));
    engine.keep_running(move || {
        let (engine, observer, source) = (shared.clone(), observer.clone(), source.clone());
        async move {
            let (discovery, is_fresh) = &mut *source.lock().await;
            if !std::mem::take(is_fresh) {
                refresh::and_log(&engine, discovery, &observer).await;
            }
            refresh::forever(engine, discovery, observer).await;
        }
    });
}
