//! gRPC streams that have had no message yet. Most servers send the head only with the first one.

use std::future::{pending, poll_fn};
use std::time::Duration;

use alternator_lb::{Channel, ChannelBuilder, Endpoint, NodeState};
use bytes::Bytes;
use futures_util::future::{join, join_all};
use futures_util::stream;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::nodes::*;

fn nodes() -> Nodes {
    Nodes::new(3, |mut call: Call| async move {
        match call.path() {
            "/test.Service/Write" => call.finish(0),
            _ => drop(poll_fn(|context| call.respond.poll_reset(context)).await),
        }
    })
}

#[derive(Clone, Copy, Debug)]
enum Stream {
    Declared,
    FromTheClient,
}

async fn with_streams(builder: ChannelBuilder<Vec<Endpoint>>, kind: Stream, count: u32) -> Channel {
    let channel = builder.long_running(["test.Service/Declared"]).connect().await.unwrap();
    for _ in 0..60 {
        assert_eq!(code_of(&channel, grpc("Write")).await, 0);
    }
    for _ in 0..count {
        let (channel, request) = (channel.clone(), grpc(&format!("{kind:?}")));
        tokio::spawn(async move {
            let endless = stream::once(pending::<Result<Frame<Bytes>, String>>());
            match kind {
                Stream::FromTheClient => {
                    channel.send(request.map(|_| StreamBody::new(endless))).await
                }
                _ => channel.send(request).await,
            }
        });
    }
    channel
}

fn load(channel: &Channel) -> u32 {
    channel.stats().nodes.iter().map(|node| node.in_flight).sum()
}

#[tokio::test(start_paused = true)]
async fn quiet_streams_leave_the_limit_on_requests_to_other_calls() {
    for kind in [Stream::Declared, Stream::FromTheClient] {
        let channel = with_streams(nodes().builder().max_in_flight(10), kind, 30).await;
        sleep(5 * SECOND).await;
        assert_eq!(load(&channel), 30, "{kind:?}");
        assert_eq!(timeout(SECOND, code_of(&channel, grpc("Write"))).await, Ok(0), "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn quiet_streams_eject_nobody() {
    for kind in [Stream::Declared, Stream::FromTheClient] {
        for (count, gap) in [(30, 10), (16, 700), (60, 3000)] {
            let channel = with_streams(nodes().builder(), kind, count).await;
            for millis in (0..4000).step_by(10) {
                sleep(10 * MILLISECOND).await;
                if millis % gap == gap - 10 {
                    assert_eq!(code_of(&channel, grpc("Write")).await, 0);
                }
                let nodes = channel.stats().nodes;
                assert!(nodes.iter().all(|node| node.state == NodeState::Healthy), "{kind:?}");
            }
            assert_eq!(load(&channel), count);
            channel.shutdown().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_seldom_wakes_the_process_and_brings_no_probes() {
    let nodes = nodes();
    let _channel = with_streams(nodes.builder(), Stream::Declared, 1).await;
    sleep(5 * SECOND).await;
    let counts = || (Handle::current().metrics().worker_park_count(0), nodes.record().connections);
    let before = counts();
    sleep(Duration::from_mins(1)).await;
    let (wakeups, dials) = (counts().0 - before.0, counts().1 - before.1);
    assert!(wakeups < 1000 && dials == 0, "{wakeups} wake-ups and {dials} dials");
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_that_reaches_its_deadline_blames_no_node() {
    let channel = with_streams(nodes().builder(), Stream::Declared, 0).await;
    let mut request = grpc("Declared");
    request.headers_mut().insert("grpc-timeout", "30S".parse().unwrap());
    let start = tokio::time::Instant::now();
    assert_eq!(code_of(&channel, request).await, 4);
    assert_eq!((start.elapsed(), failures(&channel), load(&channel)), (30 * SECOND, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_is_not_read_leaves_the_limit_on_requests_to_other_calls() {
    let nodes = Nodes::new(1, Call::stay_open);
    let builder = nodes.builder().long_running(["test.Service/*"]).max_in_flight(1);
    let channel = builder.connect().await.unwrap();
    let _unread = channel.send(grpc("Watch")).await.unwrap();
    assert!(timeout(5 * SECOND, channel.send(grpc("Watch"))).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_quiet_read_still_leaves_a_node_that_hangs() {
    let nodes = Nodes::new(2, |call: Call| async move {
        sleep(if call.node == 0 { 3600 * SECOND } else { MILLISECOND }).await;
        call.finish(0);
    });
    let builder = nodes.builder().reads(["test.Service/*"]).long_running(["test.Service/Watch"]);
    let channel = builder.connect().await.unwrap();
    let watches = join_all([(); 2].map(|()| code_of(&channel, grpc("Watch"))));
    let later_reads = async {
        sleep(3 * SECOND).await;
        join_all([(); 40].map(|()| code_of(&channel, grpc("Read")))).await
    };
    let (codes, _) = timeout(20 * SECOND, join(watches, later_reads)).await.unwrap();
    assert_eq!(codes, [0, 0]);
}
