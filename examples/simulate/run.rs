//! One balancer in one scenario, step by step on the virtual clock.

use alternator_lb::{Lease, Outcome};
use fastrand::Rng;

use crate::agenda::Agenda;
use crate::client::{Client, Contender};
use crate::model::{
    Key, LOCAL_ROUND_TRIP, Layout, Micros, PODS, REMOTE_ROUND_TRIP, REQUESTS_PER_SECOND, SECOND,
    TIMEOUT, Traffic, World, pod_of, zone_of,
};
use crate::pod::Pod;
use crate::trace::{MANY_HOPS, SAMPLES_PER_SECOND, Sample, Trace};

const STEP: Micros = 50;
const REQUESTS_PER_STEP: u32 = REQUESTS_PER_SECOND / (SECOND / STEP);

pub const FROZEN_POD: usize = 0;
pub const FREEZE_SECONDS: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    Nothing,
    ScaleUp,
    HotKey,
    Freeze,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Plan {
    pub contender: Contender,
    pub traffic: Traffic,
    pub event: Event,
    pub seconds_before: u32,
    pub seconds_after: u32,
}

impl Plan {
    pub fn seconds(&self) -> u32 {
        self.seconds_before + self.seconds_after
    }

    pub fn run(&self, world: &World) -> Trace {
        let mut run = Run::new(world, self);
        let mut samples = Vec::new();
        for second in 0..self.seconds() {
            if second == self.seconds_before {
                run.apply(self.event);
            }
            samples.extend((0..SAMPLES_PER_SECOND).map(|_| run.sample()));
        }
        Trace { samples, event: self.seconds_before }
    }
}

struct Request {
    key: Key,
    lease: Lease,
    pod: usize,
    owner: usize,
    is_local: bool,
}

struct Run<'a> {
    world: &'a World,
    layout: &'a Layout,
    traffic: Traffic,
    clients: Vec<Client>,
    pods: Vec<Pod>,
    /// Requests in flight, by the step at which they end.
    endings: Agenda<(Lease, Outcome)>,
    now: Micros,
    rng: Rng,
}

impl<'a> Run<'a> {
    fn new(world: &'a World, plan: &Plan) -> Self {
        let mut rng = Rng::with_seed(world.seed);
        let pods = &world.initial.endpoints;
        let ring = plan.contender.ring();
        let client = |index| Client::new(plan.contender, &ring, pods, zone_of(index), rng.fork());
        Self {
            world,
            layout: &world.initial,
            traffic: plan.traffic,
            clients: (0..world.clients).map(client).collect(),
            pods: world.caches.iter().cloned().map(Pod::new).collect(),
            endings: Agenda::new(TIMEOUT / STEP),
            now: 0,
            rng,
        }
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Nothing => {}
            Event::HotKey => self.traffic = Traffic::HotKey,
            Event::Freeze => self.pods[FROZEN_POD].freeze_until(self.now + FREEZE_SECONDS * SECOND),
            Event::ScaleUp => {
                self.layout = &self.world.scaled;
                for client in &mut self.clients {
                    client.scale_to(&self.layout.endpoints);
                }
            }
        }
    }

    fn sample(&mut self) -> Sample {
        let mut sample = Sample::EMPTY;
        let mut requests = Vec::new();
        for _ in 0..SECOND / SAMPLES_PER_SECOND / STEP {
            requests.extend((0..REQUESTS_PER_STEP).map(|_| self.route()));
            // A loop of nothing but loads lets the processor wait for them all at once.
            for request in &mut requests {
                self.pods[request.pod].cache.prefetch(request.key);
                request.owner = self.layout.owner(request.key);
            }
            for request in requests.drain(..) {
                self.send(request, &mut sample);
            }
            self.now += STEP;
            for client in &mut self.clients {
                client.advance(STEP);
            }
            while let Some((lease, outcome)) = self.endings.take(self.now / STEP) {
                lease.finish(outcome);
            }
        }
        sample
    }

    fn route(&mut self) -> Request {
        let key = self.traffic.draw(&mut self.rng);
        let client = &mut self.clients[self.rng.usize(..self.world.clients)];
        let lease = client.pick(key);
        let pod = pod_of(lease.endpoint());
        Request { key, lease, pod, owner: pod, is_local: zone_of(pod) == client.zone }
    }

    fn send(&mut self, request: Request, sample: &mut Sample) {
        let Request { key, lease, pod, owner, is_local } = request;
        let is_owner = pod == owner;
        sample.by_pod[pod] += 1;
        sample.by_hops[MANY_HOPS.min(lease.hops() as usize)] += 1;
        sample.local += u64::from(is_local);
        sample.at_owner += u64::from(is_owner);
        sample.strays += u64::from(pod >= PODS && !is_owner);

        let round_trip = if is_local { LOCAL_ROUND_TRIP } else { REMOTE_ROUND_TRIP };
        let mut latency = TIMEOUT;
        if let Some(service) = self.pods[pod].serve(key, self.now, &mut self.rng) {
            sample.misses += u64::from(!service.hit);
            sample.work[pod] += u64::from(service.work);
            latency = latency.min(round_trip + service.wait + service.work);
        }
        let outcome = if latency < TIMEOUT {
            Outcome::Success
        } else {
            sample.timeouts += 1;
            Outcome::Failure
        };
        let end = (self.now + latency).div_ceil(STEP);
        self.endings.add(end, (lease, outcome));
    }
}
