//! Whole nodes fail under real traffic, and callers do not notice.

use std::time::Duration;

use alternator_lb::testing::{Fault, wait_until};
use alternator_lb::{Alternator, ErrorKind, NodeState, Symptom};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::workload::*;

#[tokio::test]
async fn killed_nodes_cost_no_read() {
    for killed in [1, 2, 4] {
        for builder in every_picker() {
            let (cluster, client) = start(5, builder).await;
            let victims = &cluster.nodes()[..killed];
            let kill = async {
                wait_until(|| cluster.counts().requests() > 200).await;
                for node in victims {
                    node.kill().await;
                }
            };
            let is_out =
                |node| stats_of(&client, node).state == NodeState::Ejected(Symptom::Unreachable);
            tokio::join!(kill, read_until(&client, || victims.iter().all(is_out)));
        }
    }
}

async fn is_left_out_and_returns(fault: Fault, symptoms: &[Symptom]) {
    for builder in every_picker() {
        let (cluster, client) = start(5, builder).await;
        read_many(&client, 300).await;
        let node = cluster.node(2);
        node.set_fault(fault);
        let symptom = || stats_of(&client, &node).state.symptom();
        read_until(&client, || symptom().is_some_and(|symptom| symptoms.contains(&symptom))).await;

        cluster.reset_counts();
        read_many(&client, 500).await;
        assert!(node.counts().requests() <= 15, "{}", client.stats());

        node.clear_fault();
        read_until(&client, || is_healthy(&client, &node)).await;
    }
}

#[tokio::test]
async fn a_hung_node_costs_no_read() {
    is_left_out_and_returns(Fault::Hung, &[Symptom::Hung]).await;
}

#[tokio::test]
async fn a_node_that_hangs_but_passes_probes_costs_no_read() {
    is_left_out_and_returns(Fault::Stalled, &[Symptom::Hung]).await;
}

#[tokio::test]
async fn going_by_load_does_not_leave_a_read_on_a_hung_node() {
    let builder = Alternator::builder().strategy(alternator_lb::LeastLoaded::new());
    let (cluster, client) = start(2, builder).await;
    read_many(&client, 100).await;
    let node = cluster.node(0);
    node.set_fault(Fault::Stalled);
    node.reset_counts();
    // Unlike a single item, one query is never overdue: only more requests can reveal the hang.
    let query = json!({
        "TableName": TABLE,
        "KeyConditionExpression": "id = :id",
        "ExpressionAttributeValues": {":id": {"S": "a"}},
    });
    while is_healthy(&client, &node) {
        let (client, query, before) = (client.clone(), query.clone(), node.counts().requests());
        let call = tokio::spawn(async move { client.call::<Value>("Query", &query).await });
        wait_until(|| call.is_finished() || node.counts().requests() > before).await;
        assert!(cluster.counts().requests() < 10_000, "the hang was never noticed");
    }
    assert_eq!(stats_of(&client, &node).state.symptom(), Some(Symptom::Hung));
}

#[tokio::test]
async fn a_slow_node_is_left_out() {
    is_left_out_and_returns(
        Fault::Slow(Duration::from_millis(500)),
        &[Symptom::Slow, Symptom::Hung],
    )
    .await;
}

#[tokio::test]
async fn queries_alone_reveal_a_slow_node() {
    let (cluster, client) = start(5, Alternator::builder()).await;
    let query = json!({
        "TableName": TABLE,
        "KeyConditionExpression": "id = :id",
        "ExpressionAttributeValues": {":id": {"S": "a"}},
    });
    cluster.node(0).set_fault(Fault::Slow(Duration::from_millis(200)));
    for _ in 0..500 {
        client.call::<Value>("Query", &query).await.unwrap();
    }
    assert!(cluster.node(0).counts().requests() < 50, "{}", client.stats());
}

#[tokio::test]
async fn a_node_that_answers_500_costs_no_read() {
    is_left_out_and_returns(Fault::InternalError, &[Symptom::Failing]).await;
}

#[tokio::test]
async fn a_shedding_node_costs_no_read() {
    is_left_out_and_returns(Fault::Shedding, &[Symptom::Failing]).await;
}

#[tokio::test]
async fn a_lone_caller_is_rescued_from_hung_nodes() {
    for (fault, hung) in [(Fault::Hung, 1), (Fault::Hung, 3), (Fault::Stalled, 1)] {
        let (cluster, client) = start(5, Alternator::builder()).await;
        cluster.nodes()[..hung].iter().for_each(|node| node.set_fault(fault));
        for _ in 0..10 {
            read(&client, "a").await.unwrap();
        }
        let stats = client.stats();
        assert!(stats.retries + stats.hedges >= hung as u64);
    }
}

#[tokio::test]
async fn a_rolling_restart_costs_no_read() {
    for builder in every_picker() {
        let (cluster, client) = start(5, builder).await;
        for node in cluster.nodes() {
            tokio::join!(node.kill(), read_until(&client, || !is_healthy(&client, &node)));
            node.restart().await.unwrap();
        }
        read_until(&client, || cluster.nodes().iter().all(|node| is_healthy(&client, node))).await;
    }
}

#[tokio::test]
async fn no_storm_follows_when_every_node_fails() {
    for builder in every_picker() {
        let (cluster, client) = start(5, builder).await;
        read_many(&client, 500).await;
        cluster.nodes().iter().for_each(|node| node.set_fault(Fault::InternalError));
        cluster.reset_counts();
        let one = async |number| read(&client, &format!("{number}")).await.unwrap_err();
        stream::iter(0..2000).map(one).buffer_unordered(64).count().await;
        let attempts = cluster.counts().requests();
        assert!((2001..=2500).contains(&attempts), "{attempts}");

        cluster.nodes().iter().for_each(|node| node.clear_fault());
        read_many(&client, 500).await;
    }
}

#[tokio::test]
async fn a_partition_that_fails_everywhere_ejects_no_node() {
    for builder in every_picker() {
        let (cluster, client) = start(5, builder).await;
        cluster.on_request(|request| {
            (request.json()["Key"] == key("poisoned")).then_some(Fault::InternalError)
        });
        // First among other traffic, and then alone, until the retry budget is long gone.
        for others in [99; 10].into_iter().chain([0; 200]) {
            let error = read(&client, "poisoned").await.unwrap_err();
            assert_eq!(error.service_error().unwrap().code(), "InternalServerError");
            read_many(&client, others).await;
            let stats = client.stats();
            assert!(
                stats.nodes.iter().all(|node| node.state.symptom() != Some(Symptom::Failing)),
                "{stats}"
            );
        }
    }
}

#[tokio::test]
async fn one_poisoned_read_in_a_hundred_adds_under_five_percent_of_attempts() {
    let (cluster, client) = start(5, Alternator::builder()).await;
    cluster.on_request(|request| {
        (request.json()["Key"] == key("poisoned")).then_some(Fault::InternalError)
    });
    for number in 0..2000 {
        let id = if number % 100 == 0 { "poisoned" } else { "sound" };
        assert_eq!(read(&client, id).await.is_ok(), id == "sound");
    }
    assert!((2020..2100).contains(&cluster.counts().requests()), "{}", client.stats());
}

#[tokio::test]
async fn a_small_cluster_is_still_tried_when_every_node_looks_bad() {
    for nodes in 1..=3 {
        let (cluster, client) = start(nodes, Alternator::builder()).await;
        for node in cluster.nodes() {
            node.kill().await;
        }
        let error = read(&client, "a").await.unwrap_err();
        assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Unreachable, false));
        assert!(error.attempts().len() > nodes, "further passes follow the first: {error}");
        assert!(
            cluster.nodes().iter().all(|node| error.to_string().contains(&node.url())),
            "{error}"
        );
        wait_until(|| cluster.nodes().iter().all(|node| !is_healthy(&client, node))).await;

        cluster.node(nodes - 1).restart().await.unwrap();
        read(&client, "a").await.unwrap();
    }
}

#[tokio::test]
async fn a_deadline_spent_on_connecting_says_that_nodes_are_unreachable() {
    let builder = Alternator::builder().deadline(Duration::from_millis(500));
    let (cluster, client) = start(1, builder).await;
    cluster.node(0).kill().await;
    let error = read(&client, "a").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unreachable, "{error}");
}

#[tokio::test]
async fn silence_all_round_times_out_and_recovers_with_the_nodes() {
    let (cluster, client) = start(1, Alternator::builder()).await;
    cluster.node(0).set_fault(Fault::Hung);
    let (result, ()) = tokio::join!(read(&client, "a"), async {
        wait_until(|| cluster.counts().requests() == 1).await;
        skip(Duration::from_secs(15)).await;
    });
    let error = result.unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_run(), error.is_safe_to_resend()),
        (ErrorKind::Timeout, true, true)
    );
    assert_eq!(stats_of(&client, &cluster.node(0)).connections, 0);

    cluster.node(0).clear_fault();
    read(&client, "a").await.unwrap();
}

#[tokio::test]
async fn a_read_is_rescued_from_a_node_that_hangs_after_leaving() {
    let builder = Alternator::builder().refresh_interval(Duration::from_millis(20));
    let (cluster, client) = start(3, builder).await;
    let node = cluster.node(1);
    cluster.on_request(|request| {
        (request.node() == 1).then_some(Fault::Slow(Duration::from_secs(600)))
    });
    let scans = async {
        for _ in 0..3 {
            let _: Value = client.call("Scan", &json!({"TableName": TABLE})).await.unwrap();
        }
    };
    let leave_and_hang = async {
        wait_until(|| node.counts().requests() == 1).await;
        node.unlist();
        wait_until(|| client.membership().nodes().len() == 2).await;
        node.set_fault(Fault::Hung);
    };
    tokio::join!(scans, leave_and_hang);
    assert_eq!(client.stats().retries, 1);
}

#[tokio::test]
async fn one_hot_key_reveals_a_failing_node() {
    for fault in [Fault::InternalError, Fault::Shedding, Fault::Disconnect] {
        let (cluster, client) = start(2, Alternator::builder()).await;
        let node = cluster.node(0);
        node.set_fault(fault);
        for _ in 0..30 {
            read(&client, "hot").await.unwrap();
        }
        wait_until(|| !is_healthy(&client, &node)).await;
    }
}

#[tokio::test]
async fn a_read_outlasts_more_hung_nodes_than_it_has_attempts() {
    let (cluster, client) = start(9, Alternator::builder()).await;
    cluster.nodes()[1..].iter().for_each(|node| node.set_fault(Fault::Hung));
    for _ in 0..3 {
        read(&client, "a").await.unwrap();
    }
    assert!(client.stats().retries >= 4);
}

#[tokio::test]
async fn a_read_is_rescued_when_the_only_other_node_is_on_trial() {
    let (cluster, client) = start(2, Alternator::builder()).await;
    let recovered = cluster.node(0);
    recovered.kill().await;
    read_until(&client, || !is_healthy(&client, &recovered)).await;
    recovered.restart().await.unwrap();
    wait_until(|| matches!(stats_of(&client, &recovered).state, NodeState::OnTrial(_))).await;

    cluster.node(1).set_fault(Fault::Hung);
    for _ in 0..4 {
        read(&client, "a").await.unwrap();
    }
}
