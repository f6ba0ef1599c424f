//! A pick allocates nothing, whichever path it takes.

use alternator_lb::{FadeIn, Lease, Outcome, Zones};

use crate::support::{Builder, SECOND, every_strategy, hold, key, serve_once, zoned_nodes};

fn allocations(pick: impl Fn(usize) -> [Lease; 3]) -> u64 {
    // A thread's first pick registers it with the snapshot's reclamation.
    drop(pick(0));
    let counted = allocation_counter::measure(|| {
        for number in 0..1_000 {
            let [keyed, keyless, retry] = pick(number);
            keyed.finish(Outcome::Success);
            keyless.finish(Outcome::Failure);
            drop(retry);
        }
    });
    counted.count_total
}

fn with_ramps(builder: Builder) -> Builder {
    builder.fade_in(FadeIn::new()).zones(Zones::prefer("a"))
}

#[test]
fn the_counter_sees_an_allocation() {
    let counted = allocation_counter::measure(|| drop(std::hint::black_box(Box::new(1))));
    assert_eq!(counted.count_total, 1);
}

#[test]
fn no_strategy_allocates_among_busy_ejected_and_new_nodes() {
    let fleet = zoned_nodes(0..12);
    for configure in [std::convert::identity, with_ramps] {
        for (name, builder) in every_strategy(&fleet[..9]) {
            let mut sandbox = configure(builder).sandbox(1).unwrap();
            sandbox.set_members(fleet.clone());
            serve_once(&mut sandbox, &fleet);
            sandbox.advance(15 * SECOND);
            sandbox.eject(&fleet[0]);
            let _busy = hold(&sandbox, &fleet[1], 100);
            let pick = |number| {
                let retry = sandbox.pick_avoiding(key(number), &fleet[2..8]);
                [sandbox.pick(key(number)), sandbox.pick_any(), retry].map(Option::unwrap)
            };
            assert_eq!(allocations(pick), 0, "{name}");

            fleet.iter().for_each(|node| sandbox.eject(node));
            assert_eq!(allocations(pick), 0, "{name}, with every node ejected");
        }
    }
}

#[tokio::test]
async fn a_real_balancer_does_not_allocate() {
    let fleet = zoned_nodes(0..9);
    for configure in [std::convert::identity, with_ramps] {
        for (name, builder) in every_strategy(&fleet) {
            let balancer = configure(builder).connect().await.unwrap();
            let pick = |number| {
                let retry = balancer.pick_avoiding(key(number), &fleet[..4]);
                [balancer.pick(key(number)), balancer.pick_any(), retry].map(Result::unwrap)
            };
            assert_eq!(allocations(pick), 0, "{name}");
        }
    }
}
