//! The health rules on a virtual clock.

use std::time::Duration;

use alternator_lb::{
    Balancer, Endpoint, Health, Lease, NodeState, Outcome, PickOptions, Sandbox, Symptom,
};

const MILLISECOND: Duration = Duration::from_millis(1);

/// A request's duration in milliseconds, and how it ends.
type Answer = (u64, Outcome);
const PROMPT: Answer = (1, Outcome::Success);
const ERROR: Answer = (1, Outcome::Failure);

/// One request a millisecond, in turn over the nodes.
struct World {
    sandbox: Sandbox,
    nodes: Vec<Endpoint>,
    now: u64,
    open: Vec<(u64, Outcome, Lease)>,
}

impl World {
    fn new(count: usize) -> Self {
        Self::with(count, Health::new())
    }

    fn with(count: usize, health: Health) -> Self {
        let nodes: Vec<Endpoint> =
            (0..count).map(|node| format!("node-{node}").parse().unwrap()).collect();
        let sandbox = Balancer::builder(nodes.clone()).health(health).sandbox(7).unwrap();
        let mut world = Self { sandbox, nodes, now: 0, open: Vec::new() };
        world.run(200, |_| PROMPT);
        world
    }

    /// Returns how many requests each node got.
    fn run(&mut self, millis: u64, mut answer: impl FnMut(usize) -> Answer) -> Vec<u32> {
        let mut requests = vec![0; self.nodes.len()];
        for _ in 0..millis {
            let lease = self.sandbox.pick_any().unwrap();
            let node = self.nodes.iter().position(|node| node == lease.endpoint()).unwrap();
            let (duration, outcome) = answer(node);
            requests[node] += 1;
            self.open.push((self.now + duration, outcome, lease));
            self.sandbox.advance(MILLISECOND);
            self.now += 1;
            for (_, outcome, lease) in self.open.extract_if(.., |(end, ..)| *end <= self.now) {
                lease.finish(outcome);
            }
        }
        requests
    }

    /// The milliseconds until `node` is healthy, or is not.
    fn time_until(
        &mut self,
        node: usize,
        healthy: bool,
        mut answer: impl FnMut(usize) -> Answer,
    ) -> u64 {
        let start = self.now;
        while (self.state(node) == NodeState::Healthy) != healthy {
            assert!(self.now - start < 60_000, "{}", self.state(node));
            self.run(1, &mut answer);
        }
        self.now - start
    }

    fn state(&self, node: usize) -> NodeState {
        self.sandbox.state(&self.nodes[node]).unwrap()
    }
}

fn only(bad: usize, answer: Answer) -> impl Fn(usize) -> Answer + Copy {
    move |node| if node == bad { answer } else { PROMPT }
}

fn assert_even(requests: &[u32]) {
    let (least, most) = (requests.iter().min().unwrap(), requests.iter().max().unwrap());
    assert!(most - least <= 1, "{requests:?}");
}

#[test]
fn each_symptom_is_noticed_soon_and_named() {
    for (answer, symptom, within) in [
        ((1, Outcome::Unreachable), Symptom::Unreachable, 15),
        (ERROR, Symptom::Failing, 40),
        ((1_000_000, Outcome::Failure), Symptom::Hung, 50),
        ((25, Outcome::Success), Symptom::Slow, 100),
    ] {
        let mut world = World::new(5);
        let noticed = world.time_until(3, false, only(3, answer));
        assert_eq!(world.state(3), NodeState::Ejected(symptom));
        assert!(noticed <= within, "{symptom} after {noticed} ms");
        let requests = world.run(20_000, only(3, answer));
        assert!((3..=12).contains(&requests[3]), "only trials reach it: {requests:?}");
    }
}

#[test]
fn what_every_node_suffers_ejects_none() {
    for answer in [ERROR, (300, Outcome::Success)] {
        let mut world = World::new(5);
        assert_even(&world.run(5000, |_| answer));
        assert_even(&world.run(5000, |_| PROMPT));
    }
}

#[test]
fn a_few_slow_or_failed_requests_eject_none() {
    let mut world = World::new(5);
    let mut dice = fastrand::Rng::with_seed(1);
    assert_even(&world.run(200_000, |_| match dice.u32(..100) {
        0 => (400, Outcome::Success),
        1 => ERROR,
        _ => PROMPT,
    }));
}

#[test]
fn a_failing_majority_does_not_set_the_norm() {
    let mut world = World::new(5);
    let answer = |node| if node < 3 { ERROR } else { PROMPT };
    world.run(200, answer);
    let requests = world.run(5000, answer);
    assert!(requests[..3].iter().all(|&trials| trials < 10), "{requests:?}");
}

#[test]
fn slowness_never_ejects_more_than_half() {
    let mut world = World::new(4);
    let mut delays = [1; 4];
    for (node, delay) in [(0, 20), (1, 20), (2, 20)] {
        delays[node] = delay;
        world.run(3000, |node| (delays[node], Outcome::Success));
    }
    let states: Vec<_> = (0..4).map(|node| world.state(node)).collect();
    assert_eq!(states.iter().filter(|state| state.symptom().is_some()).count(), 2, "{states:?}");
}

#[test]
fn ejection_time_is_capped_and_decays_with_good_health() {
    let mut world = World::new(3);
    let relapse = |world: &mut World| {
        world.time_until(0, false, only(0, ERROR));
        world.time_until(0, true, |_| PROMPT)
    };
    let ejections: Vec<_> = (0..12).map(|_| relapse(&mut world)).collect();
    assert!(ejections[0] < 150 && ejections[3] > 800, "{ejections:?}");
    assert!(ejections[6..].iter().all(|time| (5000..5100).contains(time)), "{ejections:?}");

    world.run(80_000, |_| PROMPT);
    assert!(relapse(&mut world) < 150);
}

#[test]
fn being_listed_again_clears_nothing() {
    let mut world = World::new(3);
    world.time_until(0, false, only(0, ERROR));
    world.sandbox.set_members(world.nodes[1..].to_vec());
    world.sandbox.set_members(world.nodes.clone());
    assert_eq!(world.state(0), NodeState::Ejected(Symptom::Failing));
}

#[test]
fn cancellations_are_no_failures() {
    let mut world = World::new(3);
    for _ in 0..1000 {
        let lease = world.sandbox.pick_any().unwrap();
        if lease.endpoint() != &world.nodes[0] {
            lease.finish(Outcome::Success);
        }
        world.sandbox.advance(MILLISECOND);
        assert_eq!(world.state(0), NodeState::Healthy);
    }
}

#[test]
fn a_burst_behind_one_long_request_is_no_hang() {
    let mut world = World::new(3);
    let occupy = |world: &World| world.sandbox.occupy(&world.nodes[0]).unwrap();
    let _long = occupy(&world);
    world.sandbox.advance(500 * MILLISECOND);
    let _burst: Vec<_> = (0..10).map(|_| occupy(&world)).collect();
    world.sandbox.advance(5 * MILLISECOND);
    assert_eq!(world.state(0), NodeState::Healthy);
    world.sandbox.advance(30 * MILLISECOND);
    assert_eq!(world.state(0), NodeState::Ejected(Symptom::Hung));
}

#[test]
fn a_hung_majority_is_left_out_within_seconds() {
    let mut world = World::new(5);
    let never = (1_000_000, Outcome::Failure);
    world.run(2200, |node| if node < 3 { never } else { PROMPT });
    for node in 0..5 {
        let symptom = (node < 3).then_some(Symptom::Hung);
        assert_eq!(world.state(node).symptom(), symptom);
    }
}

#[test]
fn a_pause_of_every_node_ejects_none() {
    let mut world = World::new(5);
    assert_even(&world.run(5000, |_| (4000, Outcome::Success)));
}

#[test]
fn with_health_disabled_every_node_keeps_its_share() {
    for answer in [ERROR, (1, Outcome::Unreachable), (25, Outcome::Success)] {
        assert_even(&World::with(5, Health::disabled()).run(2000, only(3, answer)));
    }
}

#[test]
fn the_settings_decide_when_a_node_is_ejected_and_for_how_long() {
    let (base, most) = (Duration::from_secs(2), Duration::from_secs(3));
    let health = Health::new().consecutive_failures(20);
    let mut world = World::with(5, health.base_ejection_time(base).max_ejection_time(most));
    let noticed = world.time_until(3, false, only(3, ERROR));
    assert!((95..=105).contains(&noticed), "one request in five is its own: {noticed}");
    assert!((2000..2550).contains(&world.time_until(3, true, |_| PROMPT)));
    world.time_until(3, false, only(3, ERROR));
    assert!((3000..3050).contains(&world.time_until(3, true, |_| PROMPT)));

    let mut world = World::with(5, Health::new().slow_factor(f64::INFINITY));
    assert_even(&world.run(2000, only(3, (25, Outcome::Success))));
}

#[test]
fn no_more_than_the_allowed_percentage_is_ejected() {
    let mut world = World::with(10, Health::new().max_ejection_percent(20));
    world.run(2000, |node| if node < 4 { ERROR } else { PROMPT });
    assert_eq!((0..10).filter(|&node| world.state(node).symptom().is_some()).count(), 2);
}

#[test]
fn a_slow_node_returns_at_once_when_its_peers_stop_answering() {
    let mut world = World::with(3, Health::new().base_ejection_time(Duration::from_secs(60)));
    let slow = (25, Outcome::Success);
    world.time_until(0, false, only(0, slow));
    let others_hang = |node| if node == 0 { slow } else { (1_000_000, Outcome::Failure) };
    assert!(world.time_until(0, true, others_hang) < 50);
}

#[test]
fn open_streams_eject_no_node_if_they_are_marked_or_reported_on() {
    type Open = fn(&Sandbox, PickOptions<'_>) -> Lease;
    let ways: [(Open, bool); 3] = [
        (|sandbox, options| sandbox.pick_with(options.long_running()).unwrap(), true),
        (
            |sandbox, options| {
                let mut lease = sandbox.pick_with(options).unwrap();
                lease.report(Outcome::Success);
                lease
            },
            true,
        ),
        (|sandbox, options| sandbox.pick_with(options).unwrap(), false),
    ];
    for (open, stays_healthy) in ways {
        let mut world = World::new(3);
        let options = PickOptions::new().avoiding(&world.nodes[1..]);
        let streams: Vec<_> = (0..30).map(|_| open(&world.sandbox, options)).collect();
        assert!(streams.iter().all(|lease| lease.endpoint() == &world.nodes[0]));
        world.sandbox.advance(Duration::from_secs(60));
        assert_eq!(world.state(0) == NodeState::Healthy, stays_healthy);
    }
}
