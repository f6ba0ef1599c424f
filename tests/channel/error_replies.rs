//! A node that answers at once with errors that are not failures, as a misdeployed one does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use alternator_lb::{Channel, LeastLatency, LeastLoaded, NodeState};
use futures_util::{StreamExt, stream};
use http::{Request, Response, StatusCode};
use tokio::time::{Instant, sleep};

use crate::nodes::*;

/// The nodes that `works` names take 50 to 70 ms. The others refuse within a millisecond.
fn nodes(count: u8, works: impl Fn(usize) -> bool + Clone + Send + 'static) -> Nodes {
    Nodes::new(count, move |mut call: Call| {
        let works = works(call.node);
        async move {
            sleep(MILLISECOND * if works { 50 + call.number as u32 * 7 % 21 } else { 1 }).await;
            match call.path() {
                _ if works => call.finish(0),
                "/" => not_found(call),
                _ => call.refuse(status(12)),
            }
        }
    })
}

fn not_found(mut call: Call) {
    let response = Response::builder().status(StatusCode::NOT_FOUND).body(()).unwrap();
    call.respond.send_response(response, true).ok();
}

/// The share of 600 calls that get an error. No node may be ejected meanwhile.
async fn share_refused(channel: &Channel, is_grpc: bool, at_once: usize) -> f64 {
    let is_refused = async |_| {
        let states: Vec<_> = channel.stats().nodes.iter().map(|node| node.state).collect();
        assert!(states.iter().all(|&state| state == NodeState::Healthy), "{states:?}");
        let request = if is_grpc { grpc("Write") } else { Request::default() };
        let response = channel.send(request).await.unwrap();
        response.status() == 404 || trailers_of(response).await["grpc-status"] != "0"
    };
    let results = stream::iter(0..600).map(is_refused).buffer_unordered(at_once);
    results.filter(|&it| async move { it }).count().await as f64 / 600.0
}

#[tokio::test(start_paused = true)]
async fn quick_errors_win_a_node_no_more_than_its_share() {
    for (count, is_grpc, at_once) in [(2, true, 16), (2, false, 1), (3, false, 16), (5, true, 40)] {
        let nodes = nodes(count, |node| node > 0);
        let usual = || nodes.builder();
        let builders =
            [usual(), usual().strategy(LeastLatency::new()), usual().strategy(LeastLoaded::new())];
        for (number, builder) in builders.into_iter().enumerate() {
            let channel = builder.connect().await.unwrap();
            share_refused(&channel, is_grpc, at_once).await;
            let share = share_refused(&channel, is_grpc, at_once).await;
            assert!(share < 1.15 / f64::from(count), "{count}, {at_once}, {number}: {share}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_node_that_can_do_the_work_is_not_slow_beside_those_that_cannot() {
    let is_deployed = Arc::new(AtomicBool::new(false));
    let shared = Arc::clone(&is_deployed);
    let channel = nodes(3, move |node| node == 0 && shared.load(Relaxed)).channel().await;
    assert_eq!(share_refused(&channel, true, 4).await, 1.0);
    is_deployed.store(true, Relaxed);
    assert!(share_refused(&channel, true, 4).await < 0.7);
}

#[tokio::test(start_paused = true)]
async fn where_every_answer_is_an_error_those_tell_when_a_read_is_late() {
    let nodes = Nodes::new(3, |call: Call| async move {
        sleep(if call.number == 600 { 3600 * SECOND } else { MILLISECOND }).await;
        not_found(call);
    });
    let channel = nodes.channel().await;
    assert_eq!(share_refused(&channel, false, 1).await, 1.0);
    let start = Instant::now();
    assert_eq!(channel.send(Request::<String>::default()).await.unwrap().status(), 404);
    assert!(channel.stats().hedge_wins == 1 && start.elapsed() < 100 * MILLISECOND);
}
