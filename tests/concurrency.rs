//! One handle, used from several threads at once, through cancellation, membership changes, a
//! crash and shutdown.
//!
//! Each event waits for a number of requests and not for a time, so a slow machine sees the same
//! events. The seed fixes the events and the cancellations; the interleaving is the scheduler's.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use alternator_lb::testing::{TestCluster, wait_until};
use alternator_lb::{
    Affinity, Alternator, Balancer, BoxError, Channel, Client, Discover, Endpoint, Error,
    ErrorKind, Outcome, Ring, Stats,
};
use fastrand::Rng;
use futures_util::future::join_all;
use http::{Request, Response};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Barrier, watch};
use tokio::task::yield_now;
use tokio::time::timeout;
use tower::{Layer, ServiceExt, service_fn};

const SEED: u64 = 12;
const TABLE: &str = "counters";
const NODES: usize = 4;
const TASKS: usize = 16;
const ROUNDS: usize = 6;
const SUCCESSES_PER_EVENT: usize = 40;

/// How four threads are divided: one runtime with all four, or four runtimes with one each.
const LAYOUTS: [&[usize]; 2] = [&[4], &[1; 4]];

fn runtime(threads: usize) -> Runtime {
    Builder::new_multi_thread().worker_threads(threads).enable_all().build().unwrap()
}

/// A list of nodes that the test changes.
struct Listed(watch::Receiver<Vec<Endpoint>>);

impl Discover for Listed {
    async fn discover(&mut self) -> Result<Vec<Endpoint>, BoxError> {
        Ok(self.0.borrow_and_update().clone())
    }

    async fn changed(&mut self) {
        self.0.changed().await.unwrap();
    }
}

/// A cluster, and the tasks that put load on it.
struct Rig {
    cluster: TestCluster,
    listed: watch::Sender<Vec<Endpoint>>,
    /// These outlive the checks, so that no connection closes merely because its runtime ended.
    runtimes: Vec<Runtime>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    successes: AtomicUsize,
    is_over: AtomicBool,
}

impl Rig {
    fn run(test: impl AsyncFn(&Self)) {
        for layout in LAYOUTS {
            let home = runtime(1);
            let cluster = TestCluster::builder().nodes(NODES).table(TABLE, "id").start();
            let rig = Self {
                cluster: home.block_on(cluster).unwrap(),
                listed: watch::Sender::default(),
                runtimes: layout.iter().copied().map(runtime).collect(),
                progress: Arc::default(),
            };
            rig.list_all_but(None);
            home.block_on(test(&rig));
        }
    }

    fn discovery(&self) -> Listed {
        Listed(self.listed.subscribe())
    }

    fn list_all_but(&self, absent: Option<usize>) {
        let mut listed = Vec::new();
        for node in self.cluster.nodes() {
            if Some(node.index()) == absent {
                node.unlist();
            } else {
                node.relist();
                listed.push(node.url().parse().unwrap());
            }
        }
        self.listed.send_replace(listed);
    }

    async fn more_successes(&self) {
        let goal = self.progress.successes.load(Relaxed) + SUCCESSES_PER_EVENT;
        wait_until(|| self.progress.successes.load(Relaxed) >= goal).await;
    }

    /// Makes nodes other than the first leave, crash and return, then shuts the handle down. All
    /// the while, every task calls `step` in a loop. Returns the result of every step.
    async fn drive<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        stats: impl Fn() -> Stats,
        shutdown: impl Future<Output = ()>,
        step: impl Fn(String, Rng) -> F + Clone + Send + 'static,
    ) -> Vec<T> {
        let mut random = Rng::with_seed(SEED);
        let spawn = |(task, runtime): (usize, &Runtime)| {
            let (step, progress, mut random) = (step.clone(), self.progress.clone(), random.fork());
            runtime.spawn(async move {
                let mut results = Vec::new();
                while !progress.is_over.load(Relaxed) {
                    results.push(step(format!("{task}-{}", results.len()), random.fork()).await);
                    yield_now().await;
                }
                results
            })
        };
        let tasks = Vec::from_iter((0..TASKS).zip(self.runtimes.iter().cycle()).map(spawn));

        for round in 0..ROUNDS {
            let node = self.cluster.node(random.usize(1..NODES));
            self.more_successes().await;
            if round % 2 == 1 {
                node.kill().await;
                self.more_successes().await;
            }
            self.list_all_but(Some(node.index()));
            wait_until(|| stats().nodes.len() == NODES - 1).await;
            self.more_successes().await;
            node.restart().await.unwrap();
            self.list_all_but(None);
            wait_until(|| stats().nodes.len() == NODES).await;
        }
        self.more_successes().await;
        shutdown.await;
        self.progress.is_over.store(true, Relaxed);

        wait_until(|| tasks.iter().all(|task| task.is_finished())).await;
        wait_until(|| stats().nodes.iter().all(|it| it.in_flight == 0 && it.connections == 0))
            .await;
        wait_until(|| self.cluster.counts().open_connections() == 0).await;
        let results = join_all(tasks).await;
        results.into_iter().flat_map(Result::unwrap).collect()
    }

    /// Sends increments, each to a counter of its own, and cancels some at a random point. Then
    /// checks each counter against what its caller was told.
    async fn check_increments<F: Future<Output = Result<(), Error>> + Send + 'static>(
        &self,
        stats: impl Fn() -> Stats,
        shutdown: impl Future<Output = ()>,
        send: impl Fn(Value) -> F + Clone + Send + 'static,
    ) {
        let (progress, sender) = (self.progress.clone(), send.clone());
        let step = move |id: String, mut random: Rng| {
            let (request, progress) = (sender(increment(&id)), progress.clone());
            async move {
                let (cancels, polls) = (random.u8(..4) == 0, random.u8(..8));
                let cancellation = async {
                    for _ in 0..polls {
                        yield_now().await;
                    }
                };
                let result = tokio::select! {
                    biased;
                    result = request => Some(result),
                    () = cancellation, if cancels => None,
                };
                progress.successes.fetch_add(matches!(result, Some(Ok(()))).into(), Relaxed);
                (id, result)
            }
        };
        let results = self.drive(stats, shutdown, step).await;

        assert!(results.iter().any(|(_, result)| result.is_none()), "nothing was cancelled");
        for (id, result) in results {
            let item = self.cluster.item(TABLE, &json!({"id": {"S": id}}));
            let count = item.map_or(0, |item| item["n"]["N"].as_str().unwrap().parse().unwrap());
            let allowed = match &result {
                Some(Ok(())) => 1..=1,
                Some(Err(error)) if !error.may_have_run() => 0..=0,
                Some(Err(_)) | None => 0..=1,
            };
            assert!(allowed.contains(&count), "{id} ran {count} times, and ended in {result:?}");
        }
        assert_eq!(send(increment("late")).await.unwrap_err().kind(), ErrorKind::Closed);
    }
}

fn increment(id: &str) -> Value {
    json!({
        "TableName": TABLE,
        "Key": {"id": {"S": id}},
        "UpdateExpression": "ADD n :one",
        "ExpressionAttributeValues": {":one": {"N": "1"}},
    })
}

#[test]
fn a_client_loses_and_doubles_no_increment() {
    Rig::run(async |rig| {
        // With fewer places than tasks, some requests are cancelled while they queue.
        let builder = Client::builder(rig.discovery()).max_connections_per_node(2);
        let client = builder.max_in_flight(TASKS / 2).max_queued(TASKS).connect().await.unwrap();
        let sender = client.clone();
        let send = move |body: Value| {
            let request = Request::post("/").header("x-amz-target", "DynamoDB_20120810.UpdateItem");
            let call = sender.send(request.body(body.to_string()).unwrap());
            async { call.buffered().await.map(|response| assert_eq!(response.status(), 200)) }
        };
        rig.check_increments(|| client.stats(), client.shutdown(), send).await;
    });
}

#[test]
fn alternator_loses_and_doubles_no_increment() {
    Rig::run(async |rig| {
        let builder = Alternator::builder().seed(rig.cluster.seed()).affinity(Affinity::AnyWrite);
        let client = builder.refresh_interval(Duration::from_millis(10)).connect().await.unwrap();
        let sender = client.clone();
        let send = move |body: Value| {
            let sender = sender.clone();
            async move { sender.call::<Value>("UpdateItem", &body).await.map(drop) }
        };
        rig.check_increments(|| client.stats(), client.shutdown(), send).await;
    });
}

#[test]
fn a_balancer_counts_each_lease_once() {
    Rig::run(async |rig| {
        let builder = Balancer::builder(rig.discovery()).strategy(Ring::new().balance_factor(1.25));
        let balancer = builder.connect().await.unwrap();
        // The first node never leaves, so its counts cover the whole run.
        let first: Endpoint = rig.cluster.seed().parse().unwrap();
        let (picker, progress, watched) = (balancer.clone(), rig.progress.clone(), first.clone());
        let step = move |key: String, mut random: Rng| {
            let (lease, progress) = (picker.pick(key), progress.clone());
            let is_first = lease.as_ref().is_ok_and(|lease| *lease.endpoint() == watched);
            async move {
                yield_now().await;
                match lease {
                    // As a cancelled request would.
                    Ok(lease) if random.bool() => drop(lease),
                    Ok(lease) => {
                        lease.finish(Outcome::Success);
                        progress.successes.fetch_add(1, Relaxed);
                    }
                    Err(error) => assert_eq!(error.kind(), ErrorKind::Closed),
                }
                is_first
            }
        };
        let picks = rig.drive(|| balancer.stats(), balancer.shutdown(), step).await;

        let stats = balancer.stats().nodes.into_iter().find(|it| it.endpoint == first).unwrap();
        let leases = picks.into_iter().filter(|&is_first| is_first).count();
        assert_eq!((stats.requests, stats.failures), (leases as u64, 0));
    });
}

/// Runs `work` on four threads at once.
fn on_threads<T: Send>(work: impl Fn() -> T + Sync) -> [T; 4] {
    std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(&work)).map(|it| it.join().unwrap()))
}

fn unused_nodes(count: u16) -> Vec<Endpoint> {
    (1..=count).map(|port| format!("127.0.0.1:{port}").parse().unwrap()).collect()
}

#[test]
fn threads_that_take_turns_in_batches_still_load_the_nodes_evenly() {
    let mut sandbox = Balancer::builder(unused_nodes(7)).sandbox(SEED).unwrap();
    let mut counts = HashMap::<Endpoint, u32>::new();
    for _ in 0..5 {
        let pick = |_| sandbox.pick_any().unwrap().endpoint().clone();
        for node in on_threads(|| Vec::from_iter((0..2500).map(pick))).concat() {
            *counts.entry(node).or_default() += 1;
        }
        sandbox.advance(Duration::from_millis(5));
    }
    // Each of the 20 threads may have left a batch unfinished.
    assert_eq!(counts.len(), 7);
    assert!(counts.values().all(|count| count.abs_diff(50_000 / 7) <= 20), "{counts:?}");
}

#[test]
fn the_limit_in_flight_holds_across_threads_and_loses_no_place() {
    const LIMIT: usize = 6;
    let (home, in_flight) = (runtime(1), Arc::new(AtomicUsize::new(0)));
    let builder = Channel::builder(unused_nodes(2)).max_in_flight(LIMIT);
    let layer = home.block_on(builder.connect_layer()).unwrap();
    // Each request is answered once `together` are in flight.
    let send = async |together: &Arc<Barrier>| {
        let (in_flight, together) = (in_flight.clone(), together.clone());
        let answer = move |_| {
            let (in_flight, together) = (in_flight.clone(), together.clone());
            async move {
                assert!(in_flight.fetch_add(1, Relaxed) < LIMIT);
                together.wait().await;
                yield_now().await;
                in_flight.fetch_sub(1, Relaxed);
                Ok::<_, BoxError>(Response::new(String::new()))
            }
        };
        let request = Request::post("/").body(String::new()).unwrap();
        layer.layer(service_fn(answer)).oneshot(request).await.unwrap();
    };
    let send_all = |count: usize, together: usize| {
        let together = Arc::new(Barrier::new(together));
        let all = async { join_all((0..count).map(|_| send(&together))).await };
        home.block_on(async { timeout(Duration::from_secs(30), all).await }).unwrap();
    };
    // This thread then has every place as a spare, and the others can only get them from it.
    send_all(LIMIT, LIMIT);
    on_threads(|| (0..200).for_each(|round| send_all(1 + round % 4, 1)));
    send_all(LIMIT, LIMIT);
}
