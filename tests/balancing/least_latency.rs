//! The strategy that goes by service time and load.

use alternator_lb::{Balancer, Endpoint, Lease, LeastLatency, Outcome, PickOptions, Sandbox};

use crate::support::{MILLISECOND, index_of, node, nodes};

fn sandbox(fleet: Vec<Endpoint>) -> Sandbox {
    Balancer::builder(fleet).strategy(LeastLatency::new()).sandbox(1).unwrap()
}

/// One request at a time, each taking its node's milliseconds. Returns each node's count.
fn serve(sandbox: &mut Sandbox, millis: [u32; 3], requests: usize) -> [usize; 3] {
    let mut counts = [0; 3];
    for _ in 0..requests {
        let lease = sandbox.pick_any().unwrap();
        counts[index_of(&lease)] += 1;
        sandbox.advance(millis[index_of(&lease)] * MILLISECOND);
        lease.finish(Outcome::Success);
    }
    counts
}

#[test]
fn a_slower_node_is_avoided_and_is_used_again_once_it_is_the_quickest() {
    let mut sandbox = sandbox(nodes(0..3));
    let [.., slow] = serve(&mut sandbox, [10, 10, 25], 1000);
    assert!((1..100).contains(&slow), "{slow}");
    serve(&mut sandbox, [10, 10, 5], 1000);
    let [.., quick] = serve(&mut sandbox, [10, 10, 5], 1000);
    assert!(quick > 800, "{quick}");
}

#[test]
fn requests_in_flight_spread_by_weight() {
    let sandbox = sandbox(vec![node(0).with_weight(3), node(1)]);
    let leases: Vec<Lease> = (0..40).map(|_| sandbox.pick_any().unwrap()).collect();
    assert_eq!(leases.iter().filter(|lease| index_of(lease) == 0).count(), 30);
}

#[test]
fn a_lease_that_stays_open_does_not_keep_its_node_idle() {
    let mut sandbox = sandbox(nodes(0..3));
    serve(&mut sandbox, [10; 3], 100);
    let stream = sandbox.pick_with(PickOptions::new().long_running()).unwrap();
    serve(&mut sandbox, [10; 3], 200);
    let leases: Vec<Lease> = (0..12).map(|_| sandbox.pick_any().unwrap()).collect();
    assert!(leases.iter().any(|lease| index_of(lease) == index_of(&stream)));
}
