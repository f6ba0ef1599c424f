//! A node: a number of slots behind a first-in-first-out queue.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use fastrand::Rng;
use xxhash_rust::xxh64::xxh64;

use super::link::{Ending, Message, Segment};
use super::{Event, State, wire};
use crate::trace::Fate;
use crate::world::{FaultKind, STRANGERS};

#[derive(Default)]
pub(super) struct Queue {
    running: usize,
    pub(super) waiting: VecDeque<usize>,
}

/// What a random draw is for.
#[derive(Clone, Copy)]
enum Draw {
    Fault,
    ServiceTime,
}

impl State {
    /// Probes and polls take no slot, as in Alternator.
    pub(super) fn receive(&mut self, link: usize, message: Message) {
        match message {
            Message::Probe(_) => self.reply(link, message, wire::ok(b"healthy")),
            Message::Control(ref answer) => {
                let answer = answer.clone();
                self.reply(link, message, answer);
            }
            Message::Poll(_, ref query) => {
                let listing = self.listing(self.trace.connections[link].node, query);
                self.reply(link, message, wire::ok(listing.as_bytes()));
            }
            Message::Head(attempt) => match self.fate(attempt) {
                (Fate::Shed, _) => self.shed(attempt, Ending::Reset),
                _ => self.send_back(link, Segment::WindowOpen),
            },
            Message::Attempt(attempt) => self.admit(attempt),
        }
    }

    fn admit(&mut self, attempt: usize) {
        let (fate, runs) = self.fate(attempt);
        let node = self.trace.attempts[attempt].node;
        let is_foreign = STRANGERS.contains(&node) || self.has_fault(node, FaultKind::Foreign);
        let record = &mut self.trace.attempts[attempt];
        (record.fate, record.is_foreign) = (fate, is_foreign);
        match fate {
            Fate::Shed => self.shed(attempt, Ending::Closed),
            _ if runs => {
                self.queues[node].waiting.push_back(attempt);
                self.fill_slot(node);
            }
            _ => self.answer(attempt),
        }
    }

    /// Also says whether the attempt runs.
    fn fate(&self, attempt: usize) -> (Fate, bool) {
        let mut random = self.random(attempt, Draw::Fault);
        for fault in self.world.faults_at(self.trace.attempts[attempt].node, self.now) {
            if fault.kind.share().is_some_and(|share| random.f64() >= share) {
                continue;
            }
            return match fault.kind {
                FaultKind::Errors { runs, .. } => (Fate::ServerError, runs),
                FaultKind::SplitView => (Fate::ServerError, false),
                FaultKind::Busy { runs, .. } => (Fate::Busy, runs),
                FaultKind::Shed { .. } => (Fate::Shed, false),
                FaultKind::Lose { .. } => (Fate::Lost, false),
                FaultKind::StallBody { .. } => (Fate::Stalled, true),
                _ => continue,
            };
        }
        (Fate::Served, true)
    }

    /// A socket that is closed with bytes unread sends a reset.
    fn shed(&mut self, attempt: usize, ending: Ending) {
        self.trace.attempts[attempt].fate = Fate::Shed;
        self.answer(attempt);
        self.end(self.trace.attempts[attempt].connection, ending);
    }

    fn fill_slot(&mut self, node: usize) {
        let queue = &mut self.queues[node];
        if queue.running == self.world.slots {
            return;
        }
        let Some(attempt) = queue.waiting.pop_front() else { return };
        queue.running += 1;
        self.trace.has_unfinished_work = true;

        // Log-normal with a mean of one, by the Box-Muller transform.
        let mut random = self.random(attempt, Draw::ServiceTime);
        let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
        let mut scale = (self.world.spread * (normal - self.world.spread / 2.0)).exp();
        for fault in self.world.faults_at(node, self.now) {
            if let FaultKind::Crawl { factor } = fault.kind {
                scale *= factor;
            }
        }
        let mean = self.world.mean_service(self.calls[self.trace.attempts[attempt].call].kind);
        self.schedule(self.now + mean.mul_f64(scale), Event::Finish { attempt });
    }

    pub(super) fn finish(&mut self, attempt: usize) {
        self.trace.attempts[attempt].ran = Some(self.now);
        self.answer(attempt);
        let node = self.trace.attempts[attempt].node;
        self.queues[node].running -= 1;
        self.fill_slot(node);
        self.trace.has_unfinished_work = self.queues.iter().any(|queue| queue.running > 0);
    }

    fn answer(&mut self, attempt: usize) {
        let record = &self.trace.attempts[attempt];
        let bytes = match &self.links[record.connection].session {
            Some(session) => session.reply(attempt, record.fate, self.world.reply_bytes),
            None => wire::reply(record.fate, self.world.reply_bytes),
        };
        if let Some(bytes) = bytes {
            self.reply(record.connection, Message::Attempt(attempt), bytes);
        }
    }

    /// Depends only on which copy of which call this is, so every client has the same luck.
    fn random(&self, attempt: usize, purpose: Draw) -> Rng {
        let call = self.trace.attempts[attempt].call;
        let copy = self.trace.calls[call].attempts.partition_point(|&other| other < attempt);
        let key = (call as u64) << 32 | (copy as u64) << 1 | purpose as u64;
        Rng::with_seed(xxh64(&key.to_le_bytes(), self.world.seed))
    }
}
