//! Batches: repeated keys, results as they arrive, and groups by owner.

use std::time::Duration;

use alternator_lb::Ring;
use http::Method;

use crate::service::*;

#[tokio::test(start_paused = true)]
async fn a_repeated_read_is_sent_once_and_nothing_else_is_merged() {
    let service = Service::simulated(3, |seen| async move { status(200 + seen.number as u16) });
    let (read, write) = (|path| request(Method::GET, path), || request(Method::POST, "/a"));
    let batch =
        [("a", read("/a")), ("a", read("/b")), ("a", read("/a")), ("a", write()), ("a", write())];
    let results = service.client().await.fan_out(batch).concurrency(1).await;
    let statuses: Vec<_> =
        results.iter().map(|it| it.as_ref().unwrap().status().as_u16()).collect();
    assert_eq!(statuses, [200, 201, 200, 202, 203]);
}

#[tokio::test(start_paused = true)]
async fn a_stream_yields_results_as_they_arrive() {
    let service = Service::simulated(3, |seen| async move {
        tokio::time::sleep(Duration::from_millis(seen.path[1..].parse().unwrap())).await;
        status(200)
    });
    let batch = ["/20", "/1", "/10", "/1"].map(|path| (path, request(Method::GET, path)));
    let (mut results, mut order) = (service.client().await.fan_out(batch).stream(), Vec::new());
    while let Some((position, result)) = results.next().await {
        order.extend(result.map(|_| position));
    }
    assert_eq!(order, [1, 3, 2, 0]);
}

#[tokio::test(start_paused = true)]
async fn each_owner_is_asked_once_for_all_of_its_keys() {
    let mut service = Service::simulated(4, |_| async { status(200) });
    let client = service.builder().strategy(Ring::new()).connect().await.unwrap();
    let ring = Ring::new().layout(&service.endpoints);
    let keys = || (0..100).chain(0..100).map(|key| key.to_string());
    let multi_get = |keys: &[String]| request(Method::GET, &format!("/{}", keys.join(",")));

    let (groups, batch) = client.fan_out_by_owner(keys(), multi_get);
    assert_eq!((groups.concat().len(), batch.await.len(), service.seen().len()), (100, 4, 4));
    for seen in service.seen() {
        assert!(seen.path[1..].split(',').all(|key| ring.owner(key) == Some(seen.node)));
    }

    service.crash(0).await;
    assert!(client.fan_out_by_owner(keys(), multi_get).1.await.iter().all(Result::is_ok));
}
