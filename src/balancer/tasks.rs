//! Background tasks, which end together and can leave a runtime that has stopped.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, Weak, mpsc};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};
use tokio::task::{Id, JoinSet};

use crate::error::{Error, ErrorKind};
use crate::unwind;

type Task = BoxFuture<'static, ()>;
type Start = Arc<dyn Fn() -> Task + Send + Sync>;

const PAUSE_AFTER_PANIC: Duration = Duration::from_millis(100);

pub(super) struct Tasks {
    /// `None` once stopped. No task may be dropped under this lock, since that can spawn another.
    running: Mutex<Option<Running>>,
    /// Each task holds a receiver, so this closes when the last of them has been dropped.
    alive: watch::Sender<()>,
}

struct Running {
    host: Host,
    /// The tasks that are started again on a new runtime.
    permanent: Vec<Start>,
}

/// A runtime and our tasks on it, which end when this is dropped.
struct Host {
    runtime: Handle,
    tasks: JoinSet<()>,
    /// A parked runtime never drops its tasks, so their futures must be reachable from outside.
    futures: HashMap<Id, Weak<Mutex<Option<Task>>>>,
    /// Set if the runtime is our own. Its thread ends when this is dropped.
    own_thread: Option<oneshot::Sender<()>>,
}

impl Tasks {
    pub(super) fn new() -> Result<Self, Error> {
        let outside =
            |_| Error::new(ErrorKind::Config, "a balancer must be started inside a Tokio runtime");
        let host = Host::new(Handle::try_current().map_err(outside)?, None);
        let running = Running { host, permanent: Vec::new() };
        Ok(Self { running: Mutex::new(Some(running)), alive: watch::Sender::new(()) })
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(running) = self.running.lock().as_mut() {
            running.host.spawn(self.counted(task));
        }
    }

    /// The task is polled once before this returns.
    pub(super) fn keep_running(&self, start: Start) {
        let mut task = self.counted(outlive_panics(Arc::clone(&start)));
        if task.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending()
            && let Some(running) = self.running.lock().as_mut()
        {
            running.host.spawn(task);
            running.permanent.push(start);
        }
    }

    /// Ends the tasks, starts the permanent ones again on a thread of our own, and says so. The
    /// caller's runtime will not do, since it may stop too. Nothing moves if the caller is on the
    /// tasks' runtime, which was then only held up.
    pub(super) fn leave_runtime(&self) -> io::Result<bool> {
        let caller = Handle::try_current().ok().map(|runtime| runtime.id());
        let may_leave =
            |host: &Host| host.own_thread.is_none() && Some(host.runtime.id()) != caller;
        let mut lock = self.running.lock();
        let Some(running) = lock.as_mut().filter(|it| may_leave(&it.host)) else {
            return Ok(false);
        };
        let old = std::mem::replace(&mut running.host, Host::on_own_thread()?);
        for start in &running.permanent {
            running.host.spawn(self.counted(outlive_panics(Arc::clone(start))));
        }
        drop(lock);
        drop(old);
        Ok(true)
    }

    fn counted(&self, task: impl Future<Output = ()> + Send + 'static) -> Task {
        let alive = self.alive.subscribe();
        Box::pin(async move {
            let _alive = alive;
            task.await;
        })
    }

    pub(super) fn stop(&self) {
        let running = self.running.lock().take();
        drop(running);
    }

    pub(super) async fn stopped(&self) {
        self.alive.closed().await;
    }
}

/// The application's logger or metrics recorder runs inside our tasks, and may panic, as when its
/// pipe has closed. The panic hook has reported that, and logging it could only panic again.
async fn outlive_panics(start: Start) {
    while unwind::catch("a background task", start()).await.is_err() {
        tokio::time::sleep(PAUSE_AFTER_PANIC).await;
    }
}

impl Host {
    fn new(runtime: Handle, own_thread: Option<oneshot::Sender<()>>) -> Self {
        Self { runtime, tasks: JoinSet::new(), futures: HashMap::new(), own_thread }
    }

    fn on_own_thread() -> io::Result<Self> {
        let ((keep_alive, dropped), (report, started)) = (oneshot::channel(), mpsc::channel());
        // The runtime is built on its thread, since an asynchronous caller may not drop one.
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                report.send(Ok(runtime.handle().clone())).ok();
                runtime.block_on(dropped).ok();
            }
            Err(error) => drop(report.send(Err(error))),
        };
        std::thread::Builder::new().name("alternator-lb".to_owned()).spawn(run)?;
        Ok(Self::new(started.recv().map_err(io::Error::other)??, Some(keep_alive)))
    }

    fn spawn(&mut self, task: Task) {
        while let Some(ended) = self.tasks.try_join_next_with_id() {
            self.futures.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        let future = Arc::new(Mutex::new(Some(task)));
        let reference = Arc::downgrade(&future);
        let poll = move |context: &mut Context<'_>| {
            future.lock().as_mut().map_or(Poll::Ready(()), |task| task.poll_unpin(context))
        };
        self.futures.insert(self.tasks.spawn_on(poll_fn(poll), &self.runtime).id(), reference);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // One that is being polled shows that its runtime runs, and so will drop it.
        let futures = self.futures.values().filter_map(Weak::upgrade);
        futures.filter_map(|future| future.try_lock()?.take()).for_each(drop);
    }
}
