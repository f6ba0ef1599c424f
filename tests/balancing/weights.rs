//! Weights, ids, and changes of either.

use alternator_lb::{
    Balancer, Endpoint, ErrorKind, FadeIn, NodeState, Outcome, Ring, RoundRobin, Sandbox,
};

use crate::support::*;

fn weighted(weights: &[u32]) -> Vec<Endpoint> {
    weights.iter().enumerate().map(|(index, &weight)| node(index).with_weight(weight)).collect()
}

fn ring_of(nodes: Vec<Endpoint>) -> Sandbox {
    Balancer::builder(nodes).strategy(Ring::new()).sandbox(1).unwrap()
}

#[test]
fn every_strategy_gives_shares_in_proportion() {
    let weights = [1, 2, 4, 1, 8];
    for (name, builder) in every_strategy(&weighted(&weights)) {
        let picks = Traffic::new(builder, 40).run(SECOND);
        for (index, weight) in weights.into_iter().enumerate() {
            let ratio = share(&picks, |pick| pick == index) * 16.0 / f64::from(weight);
            assert!((0.75..1.25).contains(&ratio), "{name} gives node {index} {ratio} of its due");
        }
    }
}

#[test]
fn round_robin_is_exact_in_each_round_and_interleaves() {
    let sandbox = Balancer::builder(weighted(&[50, 30, 20])).sandbox(1).unwrap();
    let picks = placement(&sandbox, 100);
    assert_eq!([0, 1, 2].map(|node| share(&picks, |pick| pick == node)), [0.5, 0.3, 0.2]);
    assert!(picks.windows(3).all(|run| run[0] != run[1] || run[1] != run[2]), "{picks:?}");
}

#[test]
fn the_light_nodes_keep_their_proportions_when_a_heavy_one_is_out() {
    for (name, builder) in every_strategy(&weighted(&[1000, 2, 6])) {
        let sandbox = builder.sandbox(1).unwrap();
        sandbox.eject(&node(0));
        let picks = placement(&sandbox, 4000);
        let shares = [0, 1].map(|node| share(&picks, |pick| pick == node));
        assert!(shares[0] == 0.0 && (0.19..0.31).contains(&shares[1]), "{name}: {shares:?}");
    }
}

#[test]
fn a_changed_weight_moves_only_keys_to_or_from_its_node() {
    let before = owners(&nodes(0..6), 5000);
    assert_eq!(owners(&weighted(&[1; 6]), 5000), before);
    let after = owners(&weighted(&[1, 1, 3, 1, 1, 1]), 5000);
    assert!(before.iter().zip(&after).all(|(before, after)| before == after || *after == 2));
    assert_near(share(&after, |pick| pick == 2), 3.0 / 8.0, 0.05);
}

#[test]
fn a_changed_weight_or_label_keeps_the_node_and_its_fade_in() {
    let builder = Balancer::builder(nodes(0..3)).strategy(RoundRobin::new());
    let mut sandbox = builder.fade_in(FadeIn::new().duration(10 * SECOND)).sandbox(1).unwrap();
    sandbox.set_members(nodes(0..4));
    serve_once(&mut sandbox, &[node(3)]);
    sandbox.advance(8 * SECOND);

    let changed: Vec<_> =
        nodes(0..4).into_iter().map(|node| node.with_weight(2).with_zone("b")).collect();
    sandbox.set_members(changed.clone());
    assert_eq!(sandbox.state(&node(0)), Some(NodeState::Healthy));
    assert_eq!(sandbox.state(&node(3)), Some(NodeState::FadingIn));
    assert!(changed.contains(sandbox.pick_any().unwrap().endpoint()));
    sandbox.advance(3 * SECOND);
    assert_eq!(sandbox.state(&node(3)), Some(NodeState::Healthy));
}

fn named(indices: [usize; 3]) -> Vec<Endpoint> {
    (0..).zip(indices).map(|(name, index)| node(index).with_id(format!("cache-{name}"))).collect()
}

#[test]
fn a_node_that_returns_at_a_new_address_keeps_its_keys_and_not_its_ejection() {
    let sandbox = ring_of(named([0, 1, 2]));
    let before = placement(&sandbox, 1000);
    sandbox.eject(&named([0, 1, 2])[1]);
    sandbox.set_members(named([0, 7, 2]));
    let moved = |&index: &usize| if index == 1 { 7 } else { index };
    assert_eq!(placement(&sandbox, 1000), before.iter().map(moved).collect::<Vec<_>>());
}

#[test]
fn while_an_id_is_listed_twice_its_keys_go_to_the_address_that_works() {
    let twins = [named([0, 1, 2])[1].clone(), named([0, 7, 2])[1].clone()];
    for dead in [1, 7] {
        let mut sandbox = ring_of(named([0, 1, 2]));
        let before = placement(&sandbox, 1000);
        sandbox.set_members([named([0, 1, 2]), named([0, 7, 2])].concat());
        let number = before.iter().position(|&index| index == 1).unwrap();
        let first = sandbox.pick(key(number)).unwrap().endpoint().clone();
        let retry = sandbox.pick_avoiding(key(number), std::slice::from_ref(&first)).unwrap();
        assert!(twins.contains(&first) && twins.contains(retry.endpoint()));
        assert_ne!(&first, retry.endpoint());

        sandbox.occupy(&twins[usize::from(dead == 7)]).unwrap().finish(Outcome::Unreachable);
        sandbox.advance(5 * MILLISECOND);
        let moved = |&index: &usize| if index == 1 { 8 - dead } else { index };
        assert_eq!(placement(&sandbox, 1000), before.iter().map(moved).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn a_bad_fixed_list_is_refused_with_its_cause() {
    for (list, cause) in [
        (weighted(&[1, 0]), "the weight of http://127.0.0.1:10001 is 0"),
        (weighted(&[u32::MAX]), "from 1 to 1,000"),
        (vec![node(0).with_id(" ")], "must not be blank"),
        (vec![node(0).with_id("a"), node(1).with_id("a")], r#"the id "a" is given to both"#),
        (vec![node(0), node(0).with_weight(2)], "two weights, 1 and 2"),
    ] {
        let builder = || Balancer::builder(list.clone());
        let refusals = [
            builder().sandbox(1).err(),
            builder().connect_lazy().err(),
            builder().connect().await.err(),
        ];
        for error in refusals.map(Option::unwrap) {
            assert_eq!(error.kind(), ErrorKind::Config);
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
    let huge = Balancer::builder(weighted(&[1000; 200])).strategy(Ring::new()).connect().await;
    assert!(huge.unwrap_err().to_string().contains("lower the weights"));
}
