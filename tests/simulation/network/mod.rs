//! The network and the nodes, as one discrete-event simulation beside the clients' runtime.
//!
//! Events keep exact times of their own. Tokio's clock moves in whole milliseconds, so a client
//! sees each at the next one.

mod http2;
mod link;
mod membership;
mod node;
mod stream;
pub mod wire;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker, ready};

use tokio::time::{Instant, advance, sleep_until};

use self::link::{Link, Message, Segment};
use self::node::Queue;
pub use self::stream::Stream;
use crate::trace::{CallRecord, Trace};
use crate::world::{Call, FaultKind, Paused, STRANGERS, Time, World, secs};

/// Later than any world ends.
const NEVER: Time = secs(1_000_000);

/// A handle on the simulation.
#[derive(Clone)]
pub struct Network {
    start: Instant,
    state: Arc<Mutex<State>>,
}

struct State {
    world: Arc<World>,
    calls: Arc<[Call]>,
    now: Time,
    /// The second part of the key keeps simultaneous events in the order they were scheduled in.
    agenda: BTreeMap<(Time, u64), Event>,
    scheduled: u64,
    /// The driver, and when it means to wake.
    driver: Option<(Waker, Time)>,
    /// In the order of the trace's connections.
    links: Vec<Link>,
    queues: Vec<Queue>,
    trace: Trace,
}

enum Event {
    /// A dial reaches its node.
    Syn { link: usize },
    /// A request reaches its node.
    Arrive { link: usize, message: Message },
    /// A node has run an attempt.
    Finish { attempt: usize },
    /// Something reaches a client.
    Deliver { link: usize, segment: Segment },
    /// A fault acts on a node's connections.
    Strike { node: usize, kind: FaultKind },
}

impl Network {
    pub fn new(world: &Arc<World>, calls: &Arc<[Call]>) -> Self {
        let mut state = State {
            world: Arc::clone(world),
            calls: Arc::clone(calls),
            now: Time::ZERO,
            agenda: BTreeMap::new(),
            scheduled: 0,
            driver: None,
            links: Vec::new(),
            queues: (0..STRANGERS.end).map(|_| Queue::default()).collect(),
            trace: Trace { calls: vec![CallRecord::default(); calls.len()], ..Trace::default() },
        };
        for fault in &world.faults {
            let strike = || Event::Strike { node: fault.node, kind: fault.kind };
            state.schedule(fault.during.start, strike());
            // Connections do not follow the address back to its first owner either.
            if fault.kind == FaultKind::Foreign {
                state.schedule(fault.during.end, strike());
            }
        }
        Self { start: Instant::now(), state: Arc::new(Mutex::new(state)) }
    }

    pub fn now(&self) -> Time {
        self.start.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.start + time
    }

    pub fn trace<T>(&self, access: impl FnOnce(&mut Trace) -> T) -> T {
        access(&mut self.lock().trace)
    }

    /// Runs events as they fall due, for ever.
    pub async fn drive(self) {
        let world = Arc::clone(&self.lock().world);
        for pause in world.pauses.iter().filter(|pause| pause.what == Paused::Process) {
            self.drive_until(pause.during.start).await;
            // The nodes live through the pause, and then the clock jumps with no task polled.
            self.lock().run_until(pause.during.end);
            advance(pause.during.end.saturating_sub(self.now())).await;
        }
        self.drive_until(NEVER).await;
    }

    async fn drive_until(&self, end: Time) {
        let mut alarm = pin!(sleep_until(self.start));
        poll_fn(|context| {
            loop {
                let mut state = self.lock();
                let now = state.now;
                state.run_until(now);
                if now >= end {
                    return Poll::Ready(());
                }
                let next = state.agenda.keys().next().map_or(end, |&(at, _)| at.min(end));
                state.driver = Some((context.waker().clone(), next));
                alarm.as_mut().reset(self.instant(next));
                ready!(alarm.as_mut().poll(context));
            }
        })
        .await;
    }

    /// Streams are dropped while a panic unwinds, so a poisoned lock must not panic again.
    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.now = self.now();
        state
    }
}

impl State {
    fn schedule(&mut self, at: Time, event: Event) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), event);
        if let Some((driver, _)) = self.driver.take_if(|(_, wakes)| at < *wakes) {
            driver.wake();
        }
    }

    fn run_until(&mut self, end: Time) {
        self.driver = None;
        while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((at, _), event) = entry.remove_entry();
            self.now = at;
            match self.held_until(&event) {
                Some(release) => self.schedule(release, event),
                None => self.handle(event),
            }
        }
    }

    /// A hang or a partition holds events back until it ends.
    fn held_until(&self, event: &Event) -> Option<Time> {
        use FaultKind::{Hang, PartitionInbound, PartitionOutbound};
        let node_of = |link: usize| self.trace.connections[link].node;
        let (node, obstacles): (_, &[_]) = match *event {
            Event::Syn { link } => (node_of(link), &[PartitionInbound]),
            Event::Arrive { link, .. } => (node_of(link), &[PartitionInbound, Hang]),
            Event::Finish { attempt } => (self.trace.attempts[attempt].node, &[Hang]),
            Event::Deliver { link, .. } => (node_of(link), &[PartitionOutbound]),
            Event::Strike { .. } => return None,
        };
        let mut faults = self.world.faults_at(node, self.now);
        faults.find(|fault| obstacles.contains(&fault.kind)).map(|fault| fault.during.end)
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Syn { link } => self.accept(link),
            Event::Arrive { link, message } => self.arrive(link, message),
            Event::Finish { attempt } => self.finish(attempt),
            Event::Deliver { link, segment } => self.deliver(link, segment),
            Event::Strike { node, kind } => self.strike(node, kind),
        }
    }

    fn has_fault(&self, node: usize, kind: FaultKind) -> bool {
        self.world.faults_at(node, self.now).any(|fault| fault.kind == kind)
    }
}
