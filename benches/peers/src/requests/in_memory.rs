//! The balancer's own cost, over a service that answers from memory.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use alternator_lb::{BoxError, Channel};
use anyhow::{Result, anyhow};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Body;
use tower::balance::p2c::Balance;
use tower::discover::ServiceList;
use tower::load::{CompleteOnResponse, PeakEwmaDiscover};
use tower::retry::budget::{Budget, TpsBudget};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};

use super::http::check;
use super::load::{CONCURRENCY, Load, Worker};
use super::thread_pair::{IN_FLIGHT_ON_TWO_THREADS, ThreadPair};
use crate::contest::{Contender, Contest};
use crate::machine::{self, Machine};
use crate::report::Target;
use crate::server::NODES;
use crate::workload::{ITEMS, Item, endpoints};

type Message = Full<Bytes>;

pub fn own_cost() -> Result<Contest> {
    let method = format!(
        "A GET of a service that yields once and answers from memory, {CONCURRENCY} in flight. \
         `ours` is a `BalanceLayer` over {NODES} nodes, so it includes the boxing of futures and \
         bodies that any service needs. `tower` is `Timeout`, `Retry` with a budget, `Buffer` and \
         `Balance` with peak EWMA."
    );
    let mut contest = Contest::new("Our own cost", method, &["CPU ns a request"]);
    contest.enter("direct", alone(async { Ok(Load::shared(Caller(service_fn(answer)))) })?);
    contest.enter("ours", alone(async { Ok(Load::shared(ours(NODES).await?)) })?);
    contest.enter("tower", alone(async { Ok(Load::shared(towers())) })?);
    contest.difference(["ours", "direct"], Target::AtMost(1000.0));
    contest.ratio("ours", "tower", Target::Under(1.0));
    Ok(contest)
}

pub fn own_cost_on_two_threads(machine: Machine) -> Result<Contest> {
    let method = format!(
        "The same from two threads on a core each, with {IN_FLIGHT_ON_TWO_THREADS} requests in \
         flight in all, by number of nodes. The threads share one balancer, or have one each. \
         `workers` are those of one multi-threaded runtime, whose timers are shared too."
    );
    let mut contest = Contest::new("Our own cost on two threads", method, &["Requests a second"]);
    for nodes in [NODES, 100] {
        let [shared, separate] = ["shared", "separate"].map(|how| format!("{how}-{nodes}"));
        contest.enter(&shared, two_threads(machine, nodes, true)?);
        contest.enter(&separate, two_threads(machine, nodes, false)?);
        contest.ratio(shared, separate, Target::AtLeast(0.9));
    }
    contest.enter("ours-workers", two_workers(machine, ours(NODES))?);
    contest.enter("tower-workers", two_workers(machine, async { Ok(towers()) })?);
    contest.ratio("ours-workers", "tower-workers", Target::None);
    Ok(contest)
}

/// It yields, as a network would make it, so that the other tasks' requests are in flight too.
async fn answer<B>(_request: Request<B>) -> Result<Response<Message>, Infallible> {
    tokio::task::yield_now().await;
    // A clone would make even separate clients' threads share a reference count.
    Ok(Response::new(Full::new(Bytes::from_static(&ITEMS[0].reply))))
}

async fn ours(nodes: usize) -> Result<impl Worker + Clone> {
    let builder = Channel::builder(endpoints(nodes)?).deadline(Duration::from_secs(15));
    Ok(Caller(builder.connect_layer().await?.layer(service_fn(answer))))
}

fn towers() -> impl Worker + Clone {
    let nodes = ServiceList::new(vec![service_fn(answer); NODES]);
    let (first_guess, decay) = (Duration::from_millis(30), Duration::from_secs(10));
    let nodes = PeakEwmaDiscover::new(nodes, first_guess, decay, CompleteOnResponse::default());
    let stack = ServiceBuilder::new().timeout(Duration::from_secs(15)).retry(Retries::default());
    Caller(stack.buffer(1024).service(Balance::new(nodes)))
}

#[derive(Clone, Default)]
struct Retries(Arc<TpsBudget>);

impl tower::retry::Policy<Request<Message>, Response<Message>, BoxError> for Retries {
    type Future = std::future::Ready<()>;

    fn retry(
        &mut self,
        _request: &mut Request<Message>,
        result: &mut Result<Response<Message>, BoxError>,
    ) -> Option<Self::Future> {
        if result.as_ref().is_ok_and(|response| !response.status().is_server_error()) {
            self.0.deposit();
            return None;
        }
        self.0.withdraw().then(|| std::future::ready(()))
    }

    fn clone_request(&mut self, request: &Request<Message>) -> Option<Request<Message>> {
        Some(request.clone())
    }
}

#[derive(Clone)]
struct Caller<S>(S);

impl<S, B> Worker for Caller<S>
where
    S: Service<Request<Message>, Response = Response<B>> + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send,
{
    async fn request(&mut self, _item: &'static Item) -> Result<()> {
        let service = self.0.ready().await.map_err(failure)?;
        let response = service.call(Request::default()).await.map_err(failure)?;
        let status = response.status();
        check(&ITEMS[0], status, &response.into_body().collect().await.map_err(failure)?.to_bytes())
    }
}

fn failure(error: impl Into<BoxError>) -> anyhow::Error {
    anyhow!(error.into())
}

fn alone(load: impl Future<Output = Result<Load>>) -> Result<impl Contender + 'static> {
    let runtime = machine::runtime()?;
    let mut load = runtime.block_on(load)?;
    Ok(move |time| {
        let burst = load.run(&runtime, time)?;
        Ok(burst.cpu.as_nanos() as f64 / burst.requests as f64)
    })
}

fn two_threads(machine: Machine, nodes: usize, is_shared: bool) -> Result<impl Contender> {
    let mut pair = ThreadPair::new(machine, is_shared, async || ours(nodes).await)?;
    Ok(move |time| pair.run(time).map(|it| it.requests / it.elapsed.as_secs_f64()))
}

fn two_workers(
    machine: Machine,
    worker: impl Future<Output = Result<impl Worker + Clone>>,
) -> Result<impl Contender + 'static> {
    let runtime = machine.two_thread_runtime()?;
    let mut load = Load::new(vec![runtime.block_on(worker)?; IN_FLIGHT_ON_TWO_THREADS]);
    Ok(move |time| {
        let burst = load.run(&runtime, time)?;
        Ok(burst.requests as f64 / burst.elapsed.as_secs_f64())
    })
}
