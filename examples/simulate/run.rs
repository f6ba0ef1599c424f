//! One balancer in one case, step by step on the virtual clock.

use std::collections::HashSet;

use alternator_lb::{Endpoint, Lease, NodeState, Outcome, Symptom};
use fastrand::Rng;

use crate::agenda::Agenda;
use crate::cache::Cache;
use crate::client::Client;
use crate::model::{
    BATCH, Key, LOCAL_ROUND_TRIP, Layout, MILLISECOND, Micros, REMOTE_ROUND_TRIP, SECOND, TIMEOUT,
    WORK, pod_of, warm_caches, zone_of,
};
use crate::plan::{AFFECTED_POD, DOWNTIME, Event, FREEZE_SECONDS, Plan, UTILIZATION};
use crate::pod::Pod;
use crate::trace::{SAMPLES_PER_SECOND, Sample, Trace};

const STEP: Micros = 100;
/// The time between a client's health reviews, so that no ejection goes unseen.
const WATCH_INTERVAL: Micros = 5 * MILLISECOND;
/// The library's default.
const MAX_ATTEMPTS: usize = 4;

pub fn run(plan: &Plan, seed: u64) -> Trace {
    let mut run = Run::new(plan, seed);
    let mut samples = Vec::new();
    for second in 0..plan.seconds() {
        if let Some(since_event) = second.checked_sub(plan.seconds_before) {
            run.apply_event(since_event);
        }
        samples.extend((0..SAMPLES_PER_SECOND).map(|_| run.sample()));
    }
    Trace { samples, event: plan.seconds_before }
}

/// What an attempt is for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Read {
    key: Key,
    client: u16,
}

/// What falls due at a later step.
enum Due {
    Answer {
        read: Read,
        lease: Lease,

        outcome: Outcome,
        is_miss: bool,
    },
    /// The pod has stopped under the attempt.
    Broken {
        read: Read,
        lease: Lease,
        tried: Vec<Endpoint>,
    },
    /// The attempt on `pod` is late.
    SecondCopy {
        read: Read,
        pod: usize,
    },
}

struct Run<'a> {
    plan: &'a Plan,
    seed: u64,
    layout: Layout,
    clients: Vec<Client>,
    pods: Vec<Pod>,
    agenda: Agenda<Due>,
    sample: Sample,
    /// The reads of the weak pod's keys that have gone elsewhere.
    moved: HashSet<Read>,
    now: Micros,
    next_batch: f64,
    /// Callers' requests are drawn apart, so that every balancer gets the same ones.
    callers: Rng,
    rng: Rng,
}

impl<'a> Run<'a> {
    fn new(plan: &'a Plan, seed: u64) -> Self {
        let (case, mut rng) = (&plan.case, Rng::with_seed(seed));
        let (fleet, callers) = (&case.fleet, rng.fork());
        let (layout, ring) = (Layout::new(fleet.pods, seed), plan.contender.ring());
        let client = |index| {
            Client::new(plan.contender, &ring, &layout.endpoints, zone_of(index), rng.fork())
        };
        let mut caches = warm_caches(fleet, case.traffic, &layout, seed);
        caches.resize(plan.pods(), Cache::new(fleet.cache_entries));
        let work = if case.event == Event::Weakening { fleet.work_at(UTILIZATION) } else { WORK };
        Self {
            plan,
            seed,
            clients: (0..case.clients).map(client).collect(),
            layout,
            pods: caches.into_iter().map(|cache| Pod::new(cache, fleet.workers, work)).collect(),
            agenda: Agenda::new(TIMEOUT / STEP + 1),
            sample: Sample::new(plan.pods()),
            moved: HashSet::new(),
            now: 0,
            next_batch: 0.0,
            callers,
            rng,
        }
    }

    fn apply_event(&mut self, second: u32) {
        let now = self.now;
        for (index, pod) in self.pods.iter_mut().enumerate() {
            if self.plan.restart_of(index) == Some(now) {
                pod.restart(Cache::new(self.plan.case.fleet.cache_entries), now + DOWNTIME);
            }
        }
        match (self.plan.case.event, second) {
            (Event::Freeze, 0) => {
                self.pods[AFFECTED_POD].freeze_until(now + FREEZE_SECONDS * SECOND)
            }
            (Event::Weakening, 0) => self.pods[AFFECTED_POD].work *= 2,
            (Event::ScaleUp(_), 0) => {
                self.layout = Layout::new(self.plan.pods(), self.seed);
                for client in &mut self.clients {
                    client.at(now).scale_to(&self.layout.endpoints);
                }
            }
            _ => {}
        }
    }

    fn sample(&mut self) -> Sample {
        let rate = f64::from(self.plan.case.fleet.requests_per_second / BATCH) / f64::from(SECOND);
        for _ in 0..SECOND / SAMPLES_PER_SECOND / STEP {
            while self.next_batch <= self.now.into() {
                self.next_batch -= (1.0 - self.callers.f64()).ln() / rate;
                self.send_batch();
            }
            self.now += STEP;
            while let Some(due) = self.agenda.take(self.now / STEP) {
                self.carry_out(due);
            }
            if self.now.is_multiple_of(WATCH_INTERVAL) && self.plan.case.event != Event::Nothing {
                self.watch();
            }
        }
        std::mem::replace(&mut self.sample, Sample::new(self.plan.pods()))
    }

    fn send_batch(&mut self) {
        let (case, watched) = (&self.plan.case, self.plan.watched_pod());
        let client = (self.callers.f64() * case.clients as f64) as u16;
        let sender = self.clients[usize::from(client)].at(self.now);
        let is_ejecting = sender.is_ejecting;
        let is_weak =
            case.event == Event::Weakening && self.now >= self.plan.seconds_before * SECOND;
        let route = |_| {
            let key = case.traffic.draw(&case.fleet, &mut self.callers);
            (key, sender.pick(key, &[]).expect("there are pods"))
        };
        let batch: Vec<_> = (0..BATCH).map(route).collect();
        // A loop of nothing but loads lets the processor wait for them all at once.
        for (key, lease) in &batch {
            self.pods[pod_of(lease.endpoint())].cache.prefetch(*key);
        }
        for (key, lease) in batch {
            let (pod, owner) = (pod_of(lease.endpoint()), self.layout.owner(key));
            let sample = &mut self.sample;
            sample.by_pod[pod] += 1;
            sample.local += u64::from(zone_of(pod) == zone_of(client.into()));
            sample.at_owner += u64::from(pod == owner);
            sample.strays += u64::from(pod >= case.fleet.pods && pod != owner);
            sample.for_watched += u64::from(owner == watched);
            sample.at_watched += u64::from(owner == watched && pod == owner);
            sample.moved_by_ejection += u64::from(is_ejecting && owner == watched && pod != owner);
            let read = Read { key, client };
            if is_weak && owner == watched {
                let has_moved = if pod == owner {
                    self.moved.contains(&read)
                } else {
                    !self.moved.insert(read)
                };
                sample.for_moved += u64::from(has_moved);
                sample.returned += u64::from(has_moved && pod == owner);
            }
            self.attempt(read, lease, Vec::new());
        }
    }

    fn attempt(&mut self, read: Read, lease: Lease, tried: Vec<Endpoint>) {
        let (pod, now) = (pod_of(lease.endpoint()), self.now);
        if now < self.pods[pod].starts_at {
            return self.retry(read, lease, Outcome::Unreachable, tried);
        }
        let is_local = zone_of(pod) == zone_of(read.client.into());
        let round_trip = if is_local { LOCAL_ROUND_TRIP } else { REMOTE_ROUND_TRIP };
        let (mut latency, mut is_miss) = (TIMEOUT, false);
        if let Some(service) = self.pods[pod].serve(read.key, now, &mut self.rng) {
            let origin = self.plan.case.origin_time;
            is_miss = !service.hit;
            let fetch = if is_miss { self.rng.u32(origin * 3 / 4..=origin * 5 / 4) } else { 0 };
            self.sample.misses += u64::from(is_miss);
            self.sample.work[pod] += u64::from(service.work);
            latency = latency.min(round_trip + service.wait + service.work + fetch);
        }
        if let Some(stop) =
            self.plan.restart_of(pod).filter(|stop| (now..now + latency).contains(stop))
        {
            return self.agenda.add(stop / STEP + 1, Due::Broken { read, lease, tried });
        }
        let delay = lease.hedge_delay().map_or(TIMEOUT, |delay| delay.as_micros() as Micros);
        if delay < latency && tried.is_empty() && self.plan.contender.sends_second_copies() {
            self.agenda.add((now + delay).div_ceil(STEP), Due::SecondCopy { read, pod });
        }
        let outcome = if latency < TIMEOUT { Outcome::Success } else { Outcome::Failure };
        let answer = Due::Answer { read, lease, outcome, is_miss };
        self.agenda.add((now + latency).div_ceil(STEP), answer);
    }

    fn retry(&mut self, read: Read, lease: Lease, outcome: Outcome, mut tried: Vec<Endpoint>) {
        tried.push(lease.endpoint().clone());
        lease.finish(outcome);
        let next = self.clients[usize::from(read.client)].at(self.now).pick(read.key, &tried);
        // A refused connection does not count as an attempt.
        match next.filter(|_| outcome == Outcome::Unreachable || tried.len() < MAX_ATTEMPTS) {
            Some(lease) => self.attempt(read, lease, tried),
            None => self.sample.failures += 1,
        }
    }

    fn carry_out(&mut self, due: Due) {
        match due {
            Due::Broken { read, lease, tried } => {
                self.clients[usize::from(read.client)].at(self.now);
                self.retry(read, lease, Outcome::Failure, tried);
            }
            Due::SecondCopy { read, pod } => {
                let tried = vec![self.layout.endpoints[pod].clone()];
                let client = self.clients[usize::from(read.client)].at(self.now);
                if let Some(lease) = client.pick(read.key, &tried) {
                    self.sample.second_copies += 1;
                    self.attempt(read, lease, tried);
                }
            }
            Due::Answer { read, lease, outcome, is_miss } => {
                self.clients[usize::from(read.client)].at(self.now);
                let pod = &mut self.pods[pod_of(lease.endpoint())];
                if is_miss {
                    pod.cache.touch(read.key);
                }
                self.sample.failures += u64::from(outcome == Outcome::Failure);
                lease.finish(outcome);
            }
        }
    }

    /// Counts the clients that have the watched pod out of rotation, other than for being down.
    fn watch(&mut self) {
        let Some(endpoint) = self.layout.endpoints.get(self.plan.watched_pod()) else { return };
        if self.now < self.pods[self.plan.watched_pod()].starts_at {
            return;
        }
        for client in &mut self.clients {
            let symptom = client.at(self.now).state(endpoint).and_then(NodeState::symptom);
            let is_ejecting = symptom.is_some_and(|it| it != Symptom::Unreachable);
            if is_ejecting && !client.is_ejecting {
                self.sample.repeated_ejections += u64::from(client.ejections > 0);
                client.ejections += 1;
            }
            client.is_ejecting = is_ejecting;
            self.sample.ejections += u64::from(is_ejecting);
        }
    }
}
