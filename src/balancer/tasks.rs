//! Background tasks, which end together and can move to another runtime.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::error::{Error, ErrorKind};

type Start = Box<dyn Fn() -> BoxFuture<'static, ()> + Send>;
/// A task polls its future through this. A runtime that nobody runs never drops its tasks, so the
/// future must be reachable from outside.
type Slot = Arc<Mutex<Option<BoxFuture<'static, ()>>>>;

pub(super) struct Tasks {
    /// `None` once stopped.
    running: Mutex<Option<Running>>,
    /// Each task holds a receiver, so this closes when the last of them has been dropped.
    alive: watch::Sender<()>,
}

struct Running {
    runtime: Handle,
    tasks: JoinSet<()>,
    /// The tasks that are started again on a new runtime.
    permanent: Vec<(Start, Slot)>,
}

impl Tasks {
    pub(super) fn new() -> Result<Self, Error> {
        let outside =
            |_| Error::new(ErrorKind::Config, "a balancer must be started inside a Tokio runtime");
        let runtime = Handle::try_current().map_err(outside)?;
        let running = Running { runtime, tasks: JoinSet::new(), permanent: Vec::new() };
        Ok(Self { running: Mutex::new(Some(running)), alive: watch::Sender::new(()) })
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(running) = self.running.lock().as_mut() {
            while running.tasks.try_join_next().is_some() {}
            running.tasks.spawn_on(self.counted(task), &running.runtime);
        }
    }

    /// The task is polled once before this returns.
    pub(super) fn keep_running(&self, start: Start) {
        let mut task = self.counted(start()).boxed();
        if task.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending()
            && let Some(running) = self.running.lock().as_mut()
        {
            let slot = run_in_slot(task, &mut running.tasks, &running.runtime);
            running.permanent.push((start, slot));
        }
    }

    /// Starts the permanent tasks again on `runtime`, and says so, unless they are there already.
    pub(super) fn move_to(&self, runtime: Handle) -> bool {
        let mut running = self.running.lock();
        let Some(running) = running.as_mut().filter(|it| it.runtime.id() != runtime.id()) else {
            return false;
        };
        // The old runtime may be merely busy, so what is not permanent stays there.
        for (start, slot) in &mut running.permanent {
            // A future that is being polled shows that its runtime is running after all.
            if slot.try_lock().map(|mut old| drop(old.take())).is_some() {
                *slot = run_in_slot(self.counted(start()).boxed(), &mut running.tasks, &runtime);
            }
        }
        running.runtime = runtime;
        true
    }

    fn counted<F: Future<Output = ()>>(&self, task: F) -> impl Future<Output = ()> + use<F> {
        let alive = self.alive.subscribe();
        async move {
            let _alive = alive;
            task.await;
        }
    }

    pub(super) fn stop(&self) {
        let running = self.running.lock().take();
        // A parked runtime would keep these futures, and a shutdown would wait for them for ever.
        let slots = running.iter().flat_map(|running| &running.permanent);
        slots.filter_map(|(_, slot)| slot.try_lock()?.take()).for_each(drop);
    }

    pub(super) async fn stopped(&self) {
        self.alive.closed().await;
    }
}

fn run_in_slot(task: BoxFuture<'static, ()>, tasks: &mut JoinSet<()>, runtime: &Handle) -> Slot {
    let slot = Arc::new(Mutex::new(Some(task)));
    let shared = Arc::clone(&slot);
    let poll = move |context: &mut Context<'_>| {
        shared.lock().as_mut().map_or(Poll::Ready(()), |task| task.poll_unpin(context))
    };
    tasks.spawn_on(poll_fn(poll), runtime);
    slot
}
