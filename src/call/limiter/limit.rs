//! A limit that is in force, and the calls that may go beyond it. Times are in seconds.
//!
//! Work that becomes slower looks at first like a queue that grows. So a new limit is provisional,
//! unless calls have surged: it leaves room for slow work, and only keeps the latency within the
//! deadline. Slow work then fits under it, while a queue takes up all that is allowed, and has the
//! limit tightened. If that makes no call quicker, the limit becomes provisional again.
//!
//! Calls that are lost, or stuck on one node, hold places while the other nodes run dry. So a few
//! calls get a pass beyond the limit, and their number grows for as long as they meet no queue.

use tokio::time::Instant;

use super::aim::Aim;
use super::decline::Decline;
use super::interval::{ANSWERS_IN_A_GAP, Interval, LEAST_CALLS, Sample};

/// A provisional limit is tightened once calls have waited for it for this share of the deadline,
/// and the rate of answers has not grown by this factor meanwhile.
const PROVISIONAL_WAIT: f64 = 0.75;
const GROWTH: f64 = 1.15;
const PASSES_PER_QUICK_ANSWER: f64 = 1.5;
/// Calls that time out just before a quick answer were lost rather than queued. Up to this many are
/// replaced, or passes would die out once a third of the calls are lost.
const MOST_LOSSES_PER_ANSWER: f64 = 3.0;
/// Calls without a pass are at least this share of the nodes' silence apart. Otherwise they alone
/// could keep up the backlog of nodes that have become slower.
const SILENCE_SHARE: f64 = 0.1;

pub(in crate::call) struct Limit {
    pub(super) aim: Aim,
    /// When it was set or tightened. Calls from before then do not show its effect.
    pub(super) since: Instant,
    /// The work that it leaves room for, while it is provisional.
    assumed_work: Option<f64>,
    /// The rate of answers when it last grew.
    grown_rate: f64,
    decline: Decline,
    /// The calls that have timed out since the last answer. The nodes may still have them in their
    /// queues, so they keep their places.
    abandoned: f64,
    passes: f64,
    last_answer: Instant,
    last_grant: Instant,
    last_wait: Instant,
    /// Set while calls wait for a place without a break.
    waiting_since: Option<Instant>,
}

impl Limit {
    pub(super) fn new(aim: Aim, assumed_work: Option<f64>, now: Instant) -> Self {
        Self {
            aim: aim.with_room_for(assumed_work),
            since: now,
            assumed_work,
            grown_rate: aim.answers_per_second,
            decline: Decline::default(),
            abandoned: 0.0,
            passes: 0.0,
            last_answer: now,
            last_grant: now,
            last_wait: now,
            waiting_since: None,
        }
    }

    pub(super) fn places(&self) -> u64 {
        (self.aim.calls() - self.abandoned) as u64
    }

    pub(super) fn record(&mut self, sample: Sample) {
        let abandoned = self.abandoned;
        if sample.is_answered {
            (self.abandoned, self.last_answer) = (0.0, sample.ended);
        } else {
            self.abandoned += 1.0;
        }
        // Timeouts alone show a backlog at the nodes, which takes its time to clear.
        if self.abandoned >= LEAST_CALLS {
            self.decline = Decline::default();
        }
        if sample.admitted <= self.since {
            return;
        }
        if sample.is_answered && self.aim.has_room(sample.latency()) {
            self.passes += PASSES_PER_QUICK_ANSWER + abandoned.min(MOST_LOSSES_PER_ANSWER);
        }
        if let Some(latency) = self.decline.record(sample, self.aim) {
            // That latency may include as long a wait as is tolerated.
            self.aim.work = latency - self.aim.tolerated_wait();
            (self.assumed_work, self.waiting_since) = (Some(self.aim.work), None);
            self.grown_rate = self.aim.answers_per_second;
        }
    }

    /// Takes the aim that is known at the end of `interval`.
    pub(super) fn adjust(&mut self, aim: Aim, interval: &Interval) {
        // Nodes that answer more as the limit grows have no queue yet.
        if aim.answers_per_second > GROWTH * self.grown_rate {
            (self.grown_rate, self.waiting_since) = (aim.answers_per_second, None);
        }
        let waited = self.waiting_since.map(|since| (interval.last.ended - since).as_secs_f64());
        let has_queues = waited.is_some_and(|waited| waited > PROVISIONAL_WAIT * aim.deadline)
            && !self.aim.has_room(interval.time_per_call());
        if self.assumed_work.take_if(|_| has_queues).is_some() {
            self.since = interval.last.ended;
            self.decline.restart_period();
        }
        self.aim = aim.with_room_for(self.assumed_work);
    }

    /// Says whether a call that finds no place may go all the same. One may now and then without a
    /// pass, since only an answer can show that the queues are gone.
    pub(in crate::call) fn take_pass(&mut self, now: Instant) -> bool {
        self.last_wait = now;
        self.waiting_since.get_or_insert(now);
        let has_pass = self.passes >= 1.0;
        self.passes -= f64::from(has_pass);
        let gap = (ANSWERS_IN_A_GAP / self.aim.answers_per_second).min(self.aim.latency() / 4.0);
        let gap = gap.max(SILENCE_SHARE * (now - self.last_answer).as_secs_f64());
        has_pass || (now - self.last_grant).as_secs_f64() >= gap
    }

    pub(in crate::call) fn note_grant(&mut self, now: Instant) {
        self.last_grant = now;
    }

    /// Passes are not saved up, or a burst could fill the nodes' queues.
    pub(in crate::call) fn note_empty_queue(&mut self) {
        (self.passes, self.waiting_since) = (0.0, None);
    }

    /// Whether no call has had to wait for it for a whole deadline.
    pub(super) fn is_needless(&self, now: Instant) -> bool {
        (now - self.last_wait).as_secs_f64() >= self.aim.deadline
    }
}
