//! Bodies that pause by nature, which must not be taken for stalled ones.

use std::time::Duration;

use alternator_lb::{Channel, NodeState, RequestOptions, Ring};
use futures_util::future::join_all;
use http::Request;
use tokio::time::sleep;

use crate::nodes::{Call, MESSAGE, MILLISECOND, Nodes, SECOND};

/// Every node pauses in mid-body, for as many milliseconds as the path says.
fn nodes() -> Nodes {
    Nodes::new(5, |mut call: Call| async move {
        let pause = MILLISECOND * call.path()[1..].parse().unwrap();
        let Some(mut stream) = call.begin() else { return };
        if !pause.is_zero() {
            sleep(pause).await;
        }
        stream.send_data(MESSAGE.into(), true).ok();
    })
}

/// Reads one body for each pause, `gap` apart, and checks meanwhile that every node is healthy.
async fn read_all(channel: &Channel, gap: Duration, pauses: impl Iterator<Item = u32>) {
    let reads = (0u32..).zip(pauses).map(|(number, pause)| async move {
        sleep(gap * number).await;
        let options = RequestOptions::new().key(number.to_le_bytes()).deadline(60 * SECOND);
        let request = Request::get(format!("/{pause}")).extension(options).body(String::new());
        let body = channel.send(request.unwrap()).await.unwrap().into_body();
        assert_eq!(body.bytes().await.unwrap(), MESSAGE.repeat(2));
    });
    let watch = async {
        loop {
            for node in channel.stats().nodes {
                assert_eq!(node.state, NodeState::Healthy, "{}", node.endpoint);
            }
            sleep(5 * MILLISECOND).await;
        }
    };
    tokio::select! {
        _ = join_all(reads) => {}
        () = watch => {}
    }
}

async fn ejects_nobody(gap: Duration, pauses: impl Iterator<Item = u32> + Clone) {
    let nodes = nodes();
    for builder in [nodes.builder(), nodes.builder().strategy(Ring::new())] {
        read_all(&builder.connect().await.unwrap(), gap, pauses.clone()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn bodies_that_all_pause_eject_nobody() {
    for pause in [20, 300, 3000] {
        ejects_nobody(20 * MILLISECOND, std::iter::repeat_n(pause, 400)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_few_bodies_that_pause_eject_nobody() {
    for one_in in [3, 20, 100] {
        let pauses = (0..1500).map(move |number| if number % one_in == 0 { 500 } else { 0 });
        ejects_nobody(2 * MILLISECOND, pauses).await;
    }
}

#[tokio::test(start_paused = true)]
async fn bursts_of_bodies_that_pause_eject_nobody() {
    for burst in [10, 30, 200] {
        let pauses = (0..2000).map(move |number| if number % 600 >= 600 - burst { 500 } else { 0 });
        ejects_nobody(2 * MILLISECOND, pauses).await;
    }
}
