//! A call's whole life, over a transport that has no socket.

mod fake;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Request;
use tokio::time::{Instant, sleep, timeout};

use self::fake::Step::{Answer, Break, Refuse, Trailer, Unconnected};
use self::fake::{Fake, FakeExchange, Step};
use super::classifier::{Blame, Next, TrailerClassifier};
use super::*;
use crate::balancer::{self, Balancer, BalancerSettings, Engine};
use crate::endpoint::Endpoint;
use crate::environment::Random;
use crate::error::{Error, ErrorKind};

/// Numbers its attempts, as a signer would date them.
struct Numbered {
    made: AtomicU32,
    is_replayable: bool,
}

impl RequestSource for Numbered {
    type Body = u32;
    type Needs = ();

    fn needs(&self) -> &() {
        &()
    }

    fn for_attempt(&self) -> Request<u32> {
        Request::new(self.made.fetch_add(1, Relaxed))
    }

    fn size(&self) -> usize {
        0
    }

    fn is_replayable(&self) -> bool {
        self.is_replayable || self.made.load(Relaxed) == 0
    }
}

/// A protocol that reports failures in a trailer, and refuses an old signature with 403.
enum Protocol {
    Read,
    UnsafeWrite,
}

impl Classifier for Protocol {
    fn is_read(&self) -> bool {
        matches!(self, Self::Read)
    }

    fn is_idempotent(&self) -> bool {
        false
    }

    fn classify(&self, head: &http::response::Parts, _: &[u8]) -> Verdict {
        match head.status.as_u16() {
            403 => Verdict::new(Blame::Nobody, false, Next::Retry),
            _ => Verdict::by_status(head),
        }
    }

    fn trailer_classifier(&self) -> TrailerClassifier {
        |trailers| (trailers.get("outcome")? == "failed").then_some(Verdict::FAILED)
    }
}

fn job(protocol: &'static Protocol) -> Job<'static, Numbered> {
    let request = Numbered { made: AtomicU32::new(0), is_replayable: true };
    Job::new(request, RequestOptions::new(), protocol)
}

struct Fixture {
    balancer: Balancer,
    dispatcher: Dispatcher<Fake>,
}

impl Fixture {
    async fn new(settings: CallSettings, steps: &[Step]) -> Self {
        let mut balancer = BalancerSettings::default();
        balancer.environment.random = Random::seeded(1);
        let (environment, engine) = (balancer.environment.clone(), Engine::new(balancer).unwrap());
        let nodes = Endpoint::parse_list("a, b, c").unwrap();
        balancer::start(&engine, nodes, Arc::new(())).await.unwrap();
        let transport = Arc::new(Fake::default());
        transport.steps.lock().extend(steps);
        let dispatcher = Dispatcher::new(Arc::clone(&engine), transport, settings, environment);
        Self { balancer: Balancer::owning(engine), dispatcher }
    }

    async fn with_steps(steps: &[Step]) -> Self {
        Self::new(CallSettings::default(), steps).await
    }

    async fn run(&self, job: Job<'_, Numbered>) -> Result<Box<Reply<FakeExchange>>, Error> {
        self.dispatcher.run(&job, self.dispatcher.admit(&job).await?).await
    }

    fn sent(&self) -> Vec<(Endpoint, u32)> {
        self.dispatcher.transport.sent.lock().clone()
    }

    /// Requests in flight, and failures, over all nodes.
    fn totals(&self) -> (u32, u64) {
        let nodes = self.balancer.stats().nodes;
        nodes.iter().fold((0, 0), |sum, node| (sum.0 + node.in_flight, sum.1 + node.failures))
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_tries_a_different_node_after_each_kind_of_failure() {
    let fixture = Fixture::with_steps(&[Answer(500, 1), Break, Answer(200, 1)]).await;
    let reply = fixture.run(job(&Protocol::Read)).await.unwrap();
    assert_eq!((reply.delivery.attempts(), &reply.body[..]), (3, &b"body"[..]));
    let nodes: std::collections::HashSet<_> = fixture.sent().into_iter().map(|it| it.0).collect();
    assert_eq!((nodes.len(), fixture.totals()), (3, (0, 2)));
}

#[tokio::test(start_paused = true)]
async fn an_unsafe_write_moves_only_until_it_may_have_run() {
    let fixture = Fixture::with_steps(&[Refuse, Answer(429, 1), Break]).await;
    let error = fixture.run(job(&Protocol::UnsafeWrite)).await.err().unwrap();
    let may_have_run: Vec<_> = error.attempts().iter().map(|it| it.may_have_run()).collect();
    assert_eq!((error.kind(), may_have_run), (ErrorKind::Interrupted, vec![false, false, true]));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_cannot_be_replayed_moves_only_until_it_is_sent() {
    let settings =
        CallSettings { hedge: Hedge::after(Duration::from_millis(1)), ..Default::default() };
    let fixture = Fixture::new(settings, &[Refuse, Answer(500, 10)]).await;
    let mut upload = job(&Protocol::Read);
    upload.request.is_replayable = false;
    let reply = fixture.run(upload).await.unwrap();
    assert_eq!((reply.head.status.as_u16(), fixture.sent().len()), (500, 1));
}

#[tokio::test(start_paused = true)]
async fn a_refused_signature_is_made_again_even_for_an_unsafe_write() {
    let fixture = Fixture::with_steps(&[Answer(403, 1), Answer(200, 1)]).await;
    assert_eq!(fixture.run(job(&Protocol::UnsafeWrite)).await.unwrap().head.status, 200);
    assert_eq!(fixture.sent().iter().map(|it| it.1).collect::<Vec<_>>(), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_verdict_in_the_trailers_retries_a_buffered_read() {
    let fixture = Fixture::with_steps(&[Trailer("failed"), Trailer("ok")]).await;
    assert_eq!(fixture.run(job(&Protocol::Read)).await.unwrap().delivery.attempts(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_verdict_at_the_end_of_a_streamed_body_reaches_its_node() {
    let fixture = Fixture::with_steps(&[Trailer("failed")]).await;
    let streamed = Job { is_streamed: true, ..job(&Protocol::Read) };
    let mut rest = fixture.run(streamed).await.unwrap().rest.unwrap();
    assert_eq!(fixture.totals(), (1, 0));
    while poll_fn(|context| rest.poll_frame(context)).await.is_some() {}
    drop(rest);
    assert_eq!(fixture.totals(), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_hedge_answers_for_a_slow_first_attempt() {
    let settings =
        CallSettings { hedge: Hedge::after(Duration::from_millis(5)), ..Default::default() };
    let fixture = Fixture::new(settings, &[Answer(200, 1000), Answer(201, 2)]).await;
    let started = Instant::now();
    assert_eq!(fixture.run(job(&Protocol::Read)).await.unwrap().head.status, 201);
    assert_eq!((started.elapsed().as_millis(), fixture.totals()), (7, (0, 0)));
}

#[tokio::test(start_paused = true)]
async fn the_deadline_covers_the_queue_and_the_attempt() {
    let deadline = Duration::from_millis(100);
    let settings = CallSettings { deadline, max_in_flight: 1, max_queued: 1, ..Default::default() };
    let fixture = Fixture::new(settings, &[Answer(200, 80), Answer(200, 80)]).await;
    let (write, started) = (|| fixture.run(job(&Protocol::UnsafeWrite)), Instant::now());
    let (first, second, third) = tokio::join!(biased; write(), write(), write());
    let kinds = [first, second, third].map(|result| result.err().map(|error| error.kind()));
    assert_eq!(kinds, [None, Some(ErrorKind::Timeout), Some(ErrorKind::Overloaded)]);
    assert_eq!(started.elapsed(), deadline);
}

#[tokio::test(start_paused = true)]
async fn under_overload_no_way_of_giving_up_on_an_answer_is_held_against_the_node() {
    let (never, patience) = (Answer(200, 60_000), Duration::from_secs(5));
    for (way, protocol, deadline, steps) in [
        ("timed out", &Protocol::UnsafeWrite, patience / 2, &[never][..]),
        ("cancelled", &Protocol::UnsafeWrite, patience * 2, &[never]),
        ("cancelled while connecting", &Protocol::UnsafeWrite, patience * 2, &[Unconnected]),
        ("overtaken", &Protocol::Read, patience * 2, &[never, Answer(200, 600)]),
    ] {
        for is_overloaded in [false, true] {
            let settings = CallSettings { deadline, ..Default::default() };
            let fixture = Fixture::new(settings, steps).await;
            let fleet = fixture.dispatcher.engine.fleet();
            let call = timeout(patience, fixture.run(job(protocol)));
            // It begins once a read has had its copy, and is renewed since the call's end clears it.
            let overload = async {
                for millis in [1200, 500, 5000] {
                    sleep(Duration::from_millis(millis)).await;
                    fleet.gauges().set_overloaded(is_overloaded);
                }
            };
            let _ = tokio::join!(biased; call, overload);
            let is_blamed = |node| fleet.node(node).unwrap().has_just_failed();
            assert_eq!(fleet.members().iter().any(is_blamed), !is_overloaded, "{way}");
        }
    }
}
