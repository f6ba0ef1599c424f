//! Background tasks that end together.

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::error::{Error, ErrorKind};

pub(super) struct Tasks {
    runtime: Handle,
    /// `None` once stopped.
    running: Mutex<Option<JoinSet<()>>>,
    /// Each task holds a receiver, so this closes when the last of them has been dropped.
    alive: watch::Sender<()>,
}

impl Tasks {
    pub(super) fn new() -> Result<Self, Error> {
        let outside =
            |_| Error::new(ErrorKind::Config, "a balancer must be started inside a Tokio runtime");
        let runtime = Handle::try_current().map_err(outside)?;
        Ok(Self {
            runtime,
            running: Mutex::new(Some(JoinSet::new())),
            alive: watch::Sender::new(()),
        })
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(running) = self.running.lock().as_mut() {
            while running.try_join_next().is_some() {}
            let alive = self.alive.subscribe();
            let task = async move {
                let _alive = alive;
                task.await;
            };
            running.spawn_on(task, &self.runtime);
        }
    }

    pub(super) fn stop(&self) {
        let running = self.running.lock().take();
        drop(running);
    }

    pub(super) async fn stopped(&self) {
        self.alive.closed().await;
    }
}
