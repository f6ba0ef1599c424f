//! The client's own limits, and cancellation.

use std::pin::pin;
use std::time::Duration;

use alternator_lb::testing::wait_until;
use alternator_lb::{ErrorKind, Hedge};
use futures_util::FutureExt;
use http::Method;

use crate::service::*;
use crate::workload::skip;

#[tokio::test]
async fn the_queue_is_first_in_first_out_and_then_sheds() {
    let (service, gate) = Service::gated(1).await;
    let client = service.builder().max_in_flight(1).max_queued(3).connect().await.unwrap();
    let mut calls = Vec::new();
    for number in 0..4 {
        let mut call =
            Box::pin(client.send(request(Method::GET, &format!("/{number}"))).buffered());
        assert!((&mut call).now_or_never().is_none());
        calls.push(call);
    }
    let error =
        client.send(get()).into_future().now_or_never().expect("refused at once").unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_run(), client.stats().shed),
        (ErrorKind::Overloaded, false, 1)
    );
    assert!(error.retry_after().is_some());

    gate.add_permits(4);
    futures_util::future::try_join_all(calls.into_iter().rev()).await.unwrap();
    let paths: Vec<_> = service.seen().into_iter().map(|seen| seen.path).collect();
    assert_eq!(paths, ["/0", "/1", "/2", "/3"]);
}

#[tokio::test]
async fn the_deadline_covers_the_queue() {
    let (service, _gate) = Service::gated(1).await;
    let client = service.builder().max_in_flight(1).connect().await.unwrap();
    let mut first = client.send(get()).into_future();
    assert!((&mut first).now_or_never().is_none());
    let error = client.send(get()).deadline(Duration::from_millis(20)).await.unwrap_err();
    assert_eq!((error.kind(), error.may_have_run()), (ErrorKind::Timeout, false));
}

#[tokio::test]
async fn cancelling_at_any_point_leaks_nothing() {
    let service = Service::start(2, |seen| async move {
        match seen.number % 3 {
            0 => status(500),
            _ => in_two_pieces(tokio::task::yield_now().map(|()| Ok("second"))),
        }
    })
    .await;
    let builder = service.builder().max_in_flight(2).max_queued(1).max_connections_per_node(1);
    let client = builder.hedge(Hedge::after(Duration::from_millis(1))).connect().await.unwrap();
    let whole_call = async || client.send(get()).await?.into_body().bytes().await;

    let mut finished = 0;
    for polls in (0..40).cycle().take(400) {
        let mut calls = pin!(futures_util::future::join3(whole_call(), whole_call(), whole_call()));
        let mut left = polls;
        // Stops after so many wake-ups, wherever the calls have got to.
        let results = std::future::poll_fn(|context| match calls.as_mut().poll(context) {
            std::task::Poll::Pending if left == 0 => None.into(),
            polled => {
                left = u32::saturating_sub(left, 1);
                polled.map(Some)
            }
        });
        finished += u32::from(results.await.is_some());
    }
    assert!((1..400).contains(&finished), "some calls end and some are cut short");
    assert_eq!((in_flight(&client), client.stats().shed), (0, 0));
    let (a, b, c) = tokio::join!(whole_call(), whole_call(), whole_call());
    a.and(b).and(c).unwrap();
    assert!(connections(&client) <= 2);
}

#[tokio::test]
async fn a_buffered_response_has_a_size_limit() {
    let service = Service::answering(2, |seen| match seen.path.as_str() {
        "/announced" => status(200),
        _ => in_two_pieces(async { Ok("second") }),
    })
    .await;
    for (path, size) in [("/announced", 4), ("/chunked", 11)] {
        for (limit, fits) in [(size, true), (size - 1, false)] {
            let client = service.builder().max_response_bytes(limit).connect().await.unwrap();
            let buffered = client
                .send(request(Method::GET, path))
                .buffered()
                .await
                .map(|response| response.into_body());
            let streamed =
                client.send(request(Method::GET, path)).await.unwrap().into_body().bytes().await;
            for result in [buffered, streamed] {
                let expected = if fits { Ok(size) } else { Err(ErrorKind::InvalidResponse) };
                assert_eq!(result.map(|body| body.len()).map_err(|error| error.kind()), expected);
            }
            assert_eq!(client.stats().retries, 0);
        }
    }
}

#[tokio::test]
async fn a_batch_keeps_its_order_and_its_bound_and_one_deadline() {
    let service = Service::start(3, |seen| async move {
        match seen.path[1..].parse().unwrap() {
            0 => std::future::pending().await,
            code => status(code),
        }
    })
    .await;
    let client = service.client().await;
    let batch = [("a", 200), ("b", 0), ("c", 404), ("d", 0), ("e", 201)]
        .map(|(key, code)| (key, request(Method::GET, &format!("/{code}"))));
    let limit = Duration::from_secs(100);
    let calls = client.fan_out(batch).concurrency(2).deadline(limit);
    let (results, ()) = tokio::join!(calls.into_future(), async {
        wait_until(|| service.seen().len() == 4).await;
        skip(limit).await;
    });

    let outcome = |result: &Result<http::Response<_>, alternator_lb::Error>| match result {
        Ok(response) => Ok(response.status().as_u16()),
        Err(error) => Err((error.kind(), error.may_have_run())),
    };
    let (hung, unsent) = (Err((ErrorKind::Timeout, true)), Err((ErrorKind::Timeout, false)));
    assert_eq!(
        results.iter().map(outcome).collect::<Vec<_>>(),
        [Ok(200), hung, Ok(404), hung, unsent]
    );
    wait_until(|| in_flight(&client) == 0).await;
}

#[tokio::test(start_paused = true)]
async fn the_queue_holds_a_bounded_number_of_bytes() {
    let service = Service::simulated(1, |_| async { status(200) });
    let client = service.builder().max_in_flight(1).max_queued_bytes(250).connect().await.unwrap();
    let put = || client.send(http::Request::put("/").body(vec![0; 100]).unwrap()).buffered();
    for _ in 0..2 {
        let results = futures_util::future::join_all([put(), put(), put(), put()]).await;
        let kinds: Vec<_> =
            results.iter().map(|it| it.as_ref().err().map(|it| it.kind())).collect();
        assert_eq!(kinds, [None, None, None, Some(ErrorKind::Overloaded)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_refused_is_not_signed_first() {
    let service = Service::simulated(1, |_| async { status(200) });
    let builder = alternator_lb::Alternator::builder().seed(service.endpoints[0].url());
    let builder = builder.environment(service.environment.clone()).without_discovery();
    // Signing would wait for this provider for ever.
    #[cfg(feature = "sigv4")]
    let builder = builder.credentials_provider(std::future::pending);
    let cluster = builder.max_in_flight(1).max_queued(0).connect().await.unwrap();
    let mut first = pin!(cluster.call::<()>("PutItem", &()));
    assert!((&mut first).now_or_never().is_none());
    let second = cluster.call::<()>("PutItem", &()).now_or_never().expect("refused at once");
    assert_eq!(second.unwrap_err().kind(), ErrorKind::Overloaded);
}
