//! A node that answers at once with errors that are not failures, as a misdeployed one does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use alternator_lb::{Channel, LeastLatency, LeastLoaded, NodeState, Retry};
use futures_util::{StreamExt, stream};
use http::{Request, Response};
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
                "/" => reply(call, 404),
                "/302" => reply(call, 302),
                "/429" => reply(call, 429),
                _ => call.refuse(status(12)),
            }
        }
    })
}

fn reply(mut call: Call, status: u16) {
    let response = Response::builder().status(status).body(()).unwrap();
    call.respond.send_response(response, true).ok();
}

/// The share of 600 calls that get an error. No node may be ejected meanwhile.
async fn share_refused(channel: &Channel, path: &str, at_once: usize) -> f64 {
    let is_refused = async |_| {
        let states: Vec<_> = channel.stats().nodes.iter().map(|node| node.state).collect();
        assert!(states.iter().all(|&state| state == NodeState::Healthy), "{states:?}");
        let request = if path.starts_with('/') {
            Request::get(path).body(String::new()).unwrap()
        } else {
            grpc(path)
        };
        let response = channel.send(request).await.unwrap();
        response.status() != 200 || trailers_of(response).await["grpc-status"] != "0"
    };
    let results = stream::iter(0..600).map(is_refused).buffer_unordered(at_once);
    results.filter(|&it| async move { it }).count().await as f64 / 600.0
}

#[tokio::test(start_paused = true)]
async fn quick_errors_win_a_node_no_more_than_its_share() {
    for (count, path, at_once) in
        [(2, "Write", 16), (2, "/", 1), (2, "/302", 16), (3, "/429", 16), (5, "Write", 40)]
    {
        let nodes = nodes(count, |node| node > 0);
        let usual = || nodes.builder().retry(Retry::new().max_attempts(1));
        let builders =
            [usual(), usual().strategy(LeastLatency::new()), usual().strategy(LeastLoaded::new())];
        for (number, builder) in builders.into_iter().enumerate() {
            let channel = builder.connect().await.unwrap();
            share_refused(&channel, path, at_once).await;
            let share = share_refused(&channel, path, at_once).await;
            assert!(
                share < 1.15 / f64::from(count),
                "{path}, {count}, {at_once}, {number}: {share}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_node_that_can_do_the_work_is_not_slow_beside_those_that_cannot() {
    let is_deployed = Arc::new(AtomicBool::new(false));
    let shared = Arc::clone(&is_deployed);
    let channel = nodes(3, move |node| node == 0 && shared.load(Relaxed)).channel().await;
    assert_eq!(share_refused(&channel, "Write", 4).await, 1.0);
    is_deployed.store(true, Relaxed);
    assert!(share_refused(&channel, "Write", 4).await < 0.7);
}

#[tokio::test(start_paused = true)]
async fn where_every_answer_is_an_error_those_tell_when_a_read_is_late() {
    let nodes = Nodes::new(3, |call: Call| async move {
        sleep(if call.number == 600 { 3600 * SECOND } else { MILLISECOND }).await;
        reply(call, 404);
    });
    let channel = nodes.channel().await;
    assert_eq!(share_refused(&channel, "/", 1).await, 1.0);
    let start = Instant::now();
    assert_eq!(channel.send(Request::<String>::default()).await.unwrap().status(), 404);
    assert!(channel.stats().hedge_wins == 1 && start.elapsed() < 100 * MILLISECOND);
}

#[tokio::test(start_paused = true)]
async fn errors_that_are_slow_by_nature_stop_being_late() {
    let nodes = Nodes::new(3, |call: Call| async move {
        let is_missing = call.path() == "/missing";
        sleep(MILLISECOND * if is_missing { 300 } else { 2 }).await;
        if is_missing { reply(call, 404) } else { call.finish(0) }
    });
    let channel = nodes.channel().await;
    for path in ["/", "/", "/missing"].into_iter().cycle().take(600) {
        channel.send(Request::get(path).body(String::new()).unwrap()).await.unwrap();
    }
    assert!(channel.stats().hedges < 20, "{}", channel.stats());
}
