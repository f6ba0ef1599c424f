//! Reads of very different cost in one class.

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::nodes::*;

#[tokio::test(start_paused = true)]
async fn a_read_that_takes_most_of_its_deadline_is_not_made_to_start_again() {
    let nodes = Nodes::new(3, |call: Call| async move {
        sleep(if call.path().ends_with("Report") { 12 * SECOND } else { 5 * MILLISECOND }).await;
        call.finish(0);
    });
    let builder = nodes.builder().reads(["test.Service/*"]).deadline(15 * SECOND);
    let (channel, mut random) = (&builder.connect().await.unwrap(), fastrand::Rng::with_seed(1));
    let calls = (0..600).map(|number| {
        let method = if number > 100 && random.f64() < 0.3 { "Report" } else { "Read" };
        async move {
            sleep(50 * MILLISECOND * number).await;
            code_of(channel, grpc(method)).await
        }
    });
    let failed = join_all(calls).await.into_iter().filter(|&code| code != 0).count();
    assert_eq!(failed, 0, "{}", channel.stats());
}
