//! Nodes that disagree about the members: split views, and addresses that pass to another cluster.
//!
//! Nodes numbered from 100 belong to the other cluster.

use alternator_lb::Scope;
use tokio::time::sleep;

use crate::common::assert_mentions;
use crate::network::{Network, SECOND, State, listed, traffic};
use crate::warnings;

fn scopes() -> [Scope; 3] {
    let racks = Scope::rack("dc", "odd").or(Scope::rack("dc", "even"));
    [Scope::cluster(), Scope::datacenter("dc"), racks]
}

fn without(nodes: &[u8], left_out: &[u8]) -> Vec<u8> {
    nodes.iter().copied().filter(|node| !left_out.contains(node)).collect()
}

#[tokio::test(start_paused = true)]
async fn traffic_stays_on_the_others_when_a_node_lists_only_itself() {
    for scope in scopes() {
        for (lone, is_still_listed) in [(1, false), (1, true), (2, false), (3, true)] {
            let network = Network::of(&[1, 2, 3]);
            let builder = network.seeded(&[1, 2, 3]).scope(scope.clone());
            let alternator = builder.connect().await.unwrap();
            traffic(&alternator, 2).await;
            let others = without(&[1, 2, 3], &[lone]);
            if !is_still_listed {
                network.group(&others);
            }
            network.group(&[lone]);
            network.set(&[lone], State::Failing);
            assert_eq!(traffic(&alternator, 3).await, 0);
            assert_eq!(listed(&alternator), others);
            assert_mentions(warnings(&alternator), &[&format!("10.0.0.{lone}"), "cut off"]);

            network.group(&[1, 2, 3]);
            traffic(&alternator, 3).await;
            assert_eq!(
                (listed(&alternator), warnings(&alternator)),
                (vec![1, 2, 3], String::new())
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_even_split_keeps_both_sides() {
    for scope in scopes() {
        for (left, right) in [(&[1][..], &[2][..]), (&[1, 2], &[3, 4])] {
            let all = [left, right].concat();
            let network = Network::of(&all);
            let alternator = network.seeded(&[1]).scope(scope.clone()).connect().await.unwrap();
            traffic(&alternator, 2).await;
            network.group(left);
            network.group(right);
            for _ in 0..30 {
                traffic(&alternator, 1).await;
                assert_eq!(listed(&alternator), all);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_start_during_a_split_finds_the_larger_side() {
    for scope in scopes() {
        let network = Network::of(&[2, 3, 4, 5]);
        network.group(&[1]);
        let alternator = network.seeded(&[1, 2]).scope(scope).connect().await.unwrap();
        traffic(&alternator, 5).await;
        assert_eq!(without(&listed(&alternator), &[1]), [2, 3, 4, 5]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_address_that_passes_to_another_cluster_is_dropped_by_the_next_poll() {
    let cases = [(2, &[1][..]), (2, &[2]), (3, &[1]), (3, &[3]), (5, &[1, 2]), (16, &[13])];
    for scope in scopes() {
        for (size, passed) in cases {
            for is_still_listed in [false, true] {
                let all = Vec::from_iter(1..=size);
                let (network, ours) = (Network::of(&all), without(&all, passed));
                let alternator = network.seeded(&[1]).scope(scope.clone()).connect().await.unwrap();
                sleep(10 * SECOND).await;
                if !is_still_listed {
                    network.group(&ours);
                }
                network.group(&[passed, &[101, 102, 103, 104]].concat());
                traffic(&alternator, 1).await;
                let before = network.requests(passed);
                assert_eq!(traffic(&alternator, 3).await, 0);
                assert_eq!(listed(&alternator), ours);
                assert_eq!(network.requests(passed), before);
                assert_eq!(network.requests(&[101, 102, 103, 104]), 0);
                assert_mentions(warnings(&alternator), &["another cluster"]);

                network.group(&all);
                traffic(&alternator, 9).await;
                assert_eq!(listed(&alternator), all);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_former_member_still_exposes_another_cluster() {
    let network = Network::of(&[1, 2]);
    let alternator = network.seeded(&[1]).connect().await.unwrap();
    network.set(&[2], State::Down);
    network.group(&[1]);
    traffic(&alternator, 3).await;
    assert_eq!(listed(&alternator), [1]);

    network.set(&[2], State::Up);
    network.group(&[2]);
    network.group(&[1, 101]);
    traffic(&alternator, 3).await;
    assert_eq!((listed(&alternator), network.requests(&[101])), (vec![2], 0));
}

#[tokio::test(start_paused = true)]
async fn a_short_outage_does_not_hand_the_client_to_a_rejected_node() {
    let network = Network::of(&[1, 2, 3]);
    let alternator = network.seeded(&[1, 2, 3]).connect().await.unwrap();
    network.group(&[1, 101]);
    traffic(&alternator, 3).await;
    network.set(&[2, 3], State::Down);
    traffic(&alternator, 20).await;
    assert_eq!((listed(&alternator), network.requests(&[101])), (vec![2, 3], 0));

    traffic(&alternator, 60).await;
    assert_eq!(listed(&alternator), [1, 101]);
}

#[tokio::test(start_paused = true)]
async fn a_majority_cannot_bring_in_nodes_that_a_member_disputes() {
    let network = Network::of(&[1, 2, 3]);
    let alternator = network.seeded(&[1]).connect().await.unwrap();
    network.group(&[1, 2, 101]);
    network.group(&[3]);
    traffic(&alternator, 20).await;
    assert_eq!(listed(&alternator), [1, 2, 3]);
    assert_mentions(warnings(&alternator), &["10.0.0.101", "not used"]);
}

#[tokio::test(start_paused = true)]
async fn growth_and_decommissioning_show_within_two_polls() {
    for scope in scopes() {
        let network = Network::of(&[1]);
        let alternator = network.seeded(&[1]).scope(scope).connect().await.unwrap();
        // A node that has left goes on answering with the view that it had.
        for members in [&[1, 2][..], &[1, 2, 3, 4, 5], &[2, 3, 4, 5], &[2, 3, 4, 5, 6]] {
            network.group(members);
            assert_eq!(traffic(&alternator, 2).await, 0);
            assert_eq!(listed(&alternator), members);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_cluster_behind_the_seeds_name_is_adopted_once_the_old_one_is_gone() {
    for scope in scopes() {
        for (end, seconds) in [(State::Down, 3), (State::Unreachable, 8)] {
            let network = Network::of(&[1, 2, 3]);
            network.name(&[1], SECOND / 100);
            let builder = network.builder().seed("db.test").scope(scope.clone());
            let alternator = builder.connect().await.unwrap();
            network.group(&[101, 102]);
            network.name(&[101], SECOND / 100);
            traffic(&alternator, 10).await;
            assert_eq!(listed(&alternator), [1, 2, 3]);

            network.set(&[1, 2, 3], end);
            tokio::time::timeout(seconds * SECOND, traffic(&alternator, seconds)).await.ok();
            assert_eq!(listed(&alternator), [101, 102]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_datacenter_is_polled_at_most_five_times_a_second() {
    for size in [1, 3, 30] {
        let network = Network::of(&Vec::from_iter(1..=size));
        let alternator = network.seeded(&[1]).connect().await.unwrap();
        traffic(&alternator, 20).await;
        assert!(network.polls() <= 5 * 20, "{size}: {}", network.polls());
    }
}

#[tokio::test(start_paused = true)]
async fn a_rack_that_went_down_is_not_called_misspelt() {
    let network = Network::of(&[1, 2, 4]);
    let scope = Scope::rack("dc", "odd").or(Scope::datacenter("dc"));
    let alternator = network.seeded(&[2]).scope(scope).connect().await.unwrap();
    traffic(&alternator, 2).await;
    network.set(&[1], State::Down);
    network.group(&[2, 4]);
    traffic(&alternator, 20).await;
    assert_eq!(warnings(&alternator), r#"rack "odd" of datacenter "dc" has no live node left"#);
}

#[tokio::test(start_paused = true)]
async fn nodes_whose_lists_keep_changing_are_not_asked_without_rest() {
    let network = Network::of(&[1, 2, 3, 4, 5]);
    let alternator = network.seeded(&[1]).connect().await.unwrap();
    traffic(&alternator, 2).await;
    let churn = async {
        for step in (0..70).cycle() {
            network.view(2, &[1, 2, 3, 4, 5, 10 + step]);
            network.view(3, &[1, 2, 3, 4, 5, 110 + step]);
            sleep(SECOND / 100).await;
        }
    };
    let before = network.polls();
    tokio::select! {
        failures = traffic(&alternator, 10) => assert_eq!(failures, 0),
        () = churn => {}
    }
    // Each second has a poll, a round of confirmation, and one more round.
    let polls = network.polls() - before;
    assert!(polls <= 10 * 3 * 5, "{polls}");
}
