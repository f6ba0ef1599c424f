//! Whole requests against the server: who meets whom, and the targets.

mod dynamo;
mod entrant;
mod grpc;
mod http;
mod in_memory;
mod load;
mod proxies;
mod structs;
mod thread_pair;
mod writes;

use std::rc::Rc;

use alternator_lb::{Affinity, Client};
use anyhow::{Result, ensure};

pub use dynamo::{Reads, official_client, official_client_with_timeout, read_item};
pub use grpc::through_channel;
pub use in_memory::{own_cost, own_cost_on_two_threads};
pub use load::{CONCURRENCY, Load, Worker};
pub use proxies::{require_proxies, sidecar, start_sidecar};
pub use writes::{Shape, Writes};

use crate::contest::Contest;
use crate::machine::{self, Machine};
use crate::report::Target;
use crate::server::{Mode, NODES, Server};
use entrant::{COLUMNS, Entrant, Routing, Setup, Way};
use structs::Read;
use thread_pair::{IN_FLIGHT_ON_TWO_THREADS, ThreadPair};

const ROUTING: Target = Target::AtMost(1.1);
const SUFFIXES: [(&str, bool); 2] = [("", false), ("-signed", true)];

pub fn client(machine: Machine) -> Result<Contest> {
    let method = "A small POST with no JSON work. `client` is ours; `hyper-legacy` is \
        hyper-util's pooling client and `hyper-bare` is a connection for each task, both to one \
        node. Those named `single` have only one request in flight.";
    let mut arena = Arena::new(machine, Mode::Plain, "`Client` beside hyper", method)?;
    arena.enter("hyper-legacy", Way::HyperLegacy)?;
    arena.enter("client", Way::Client)?;
    arena.enter("hyper-bare", Way::HyperBare)?;
    arena.contest.ratio("client", "hyper-legacy", Target::AtMost(1.0));
    arena.contest.ratio("client", "hyper-bare", Target::AtMost(1.15));
    let single = ["client-single", "hyper-legacy-single"];
    for (name, way) in single.into_iter().zip([Way::Client, Way::HyperLegacy]) {
        arena.enter(name, Setup { tasks: 1, ..way.into() })?;
    }
    arena.contest.ratio(single[0], single[1], Target::AtMost(1.0));
    arena.contest.ratio_in("p50 µs", single, Target::AtMost(1.0));
    Ok(arena.contest)
}

pub fn client_on_two_threads(machine: Machine) -> Result<Contest> {
    let method = format!(
        "The small POST from two threads with a core and a runtime each, with \
         {IN_FLIGHT_ON_TWO_THREADS} requests in flight in all. They share one `Client` of {NODES} \
         nodes, or have one each."
    );
    let mut contest = Contest::new("`Client` on two threads", method, &["CPU µs a request"]);
    for (name, is_shared) in [("shared", true), ("separate", false)] {
        let server = Server::start(machine, Mode::Plain)?;
        let connect = async || Ok(Client::builder(server.endpoints()?).connect().await?);
        let mut pair = ThreadPair::new(machine, is_shared, connect)?;
        contest.enter(name, move |time| {
            let totals = pair.run(time)?;
            let received = server.take_ledger()?.count(|_, _| true) as f64;
            ensure!(received >= totals.requests, "the server received only {received} requests");
            Ok(totals.cpu.as_secs_f64() * 1e6 / totals.requests)
        });
    }
    contest.ratio("shared", "separate", Target::None);
    Ok(contest)
}

pub fn unary_grpc(machine: Machine) -> Result<Contest> {
    let method = "One generated tonic client, over our `Channel` with the method declared a read, \
        and over tonic's `balance_list`.";
    let mut arena = Arena::new(machine, Mode::Grpc, "Unary gRPC beside tonic", method)?;
    arena.enter("channel", Way::Channel)?;
    arena.enter("balance-list", Way::TonicBalance)?;
    arena.contest.ratio("channel", "balance-list", Target::AtMost(0.8));
    Ok(arena.contest)
}

pub fn tables(machine: Machine) -> Result<Contest> {
    let method = "A signed GetItem, and a Query of 100 items, into structs. `table` is a typed \
        table, `official` is alternator-client with serde_dynamo, and `call` has structs in the \
        shape of DynamoDB's JSON.";
    let mut arena = Arena::new(machine, Mode::Plain, "Typed tables", method)?;
    for (suffix, read, by_call) in
        [("get", Read::Get, Way::CallTyped), ("query", Read::Query, Way::CallQuery)]
    {
        let mut enter = |name, way| {
            let name = format!("{name}-{suffix}");
            arena.enter(&name, Setup { is_signed: true, ..Setup::from(way) }).map(|()| name)
        };
        let call = enter("call", by_call)?;
        let table = enter("table", Way::Table(read))?;
        let official = enter("official", Way::OfficialStructs(read))?;
        arena.contest.ratio(official, &table, Target::AtLeast(6.0));
        arena.contest.ratio(table, call, Target::AtMost(1.1));
    }
    Ok(arena.contest)
}

pub fn dynamo(machine: Machine) -> Result<Contest> {
    let method = "GetItem of three attributes, with the request built and the reply parsed each \
        time. `call` uses `serde_json::Value` both ways, and `call-typed` uses structs. `sdk` is \
        `sdk_client()`, `official` is alternator-client 1.0.1, and `plain-sdk` goes to one node; \
        all three use aws-sdk-dynamodb 1.130.0.";
    let mut arena = Arena::new(machine, Mode::Plain, "GetItem beside the official client", method)?;
    for (suffix, is_signed) in SUFFIXES {
        let mut enter = |name, way| {
            let name = format!("{name}{suffix}");
            arena.enter(&name, Setup { is_signed, ..Setup::from(way) }).map(|()| name)
        };
        let typed = enter("call-typed", Way::CallTyped)?;
        let call = enter("call", Way::Call)?;
        let official = enter("official", Way::Official)?;
        let sdk = enter("sdk", Way::Sdk)?;
        let plain = enter("plain-sdk", Way::PlainSdk)?;
        arena.contest.ratio(&official, call, Target::AtLeast(4.0));
        arena.contest.ratio(&official, typed, Target::None);
        arena.contest.ratio(official, &sdk, Target::AtLeast(1.3));
        arena.contest.ratio(sdk, plain, Target::AtMost(1.0));
    }
    Ok(arena.contest)
}

pub fn routing(machine: Machine) -> Result<Contest> {
    let method = "Unsigned `call`s with typed requests, the cheapest kind, so that routing weighs \
        the most. `affinity` is `Affinity::AnyWrite`, which leaves reads alone; `tokens` is \
        `token_aware()`, with 256 tablets of 3 replicas.";
    let mut arena = Arena::new(machine, Mode::Plain, "Routing a small item", method)?;
    arena.enter_routed("put", Way::Put(Shape::Small))?;
    arena.enter("get", Way::CallTyped)?;
    arena.enter("get-tokens", Setup { routing: Routing::Tokens, ..Way::CallTyped.into() })?;
    arena.contest.ratio("get-tokens", "get", ROUTING);
    Ok(arena.contest)
}

pub fn routing_large(machine: Machine) -> Result<Contest> {
    let method = "Unsigned PutItem through `call`, with the table's name and the key before or \
        after a string of 400 KB. `wide` has 10,000 short attributes instead, with the key amid them. \
        `rmw` is `Affinity::ReadModifyWrite`, which must also find the condition at the very end. \
        `send-last` is a body that needs no serialising, through `send`, with the key last, \
        and `send-wide` the same with `wide`'s item. `namesake` is `wide`, with the key's name in \
        a nested map too. `batch` and `batch-wide` have the same bytes in 25 items.";
    machine::keep_freed_memory();
    let mut arena = Arena::new(machine, Mode::Plain, "Routing an item of 400 KB", method)?;
    arena.enter_routed("key-first", Way::Put(Shape::KeyFirst))?;
    for (name, shape) in [("key-last", Shape::KeyLast), ("wide", Shape::Wide)] {
        arena.enter_routed(name, Way::Put(shape))?;
        let (rmw, routing) = (format!("{name}-rmw"), Routing::Affinity(Affinity::ReadModifyWrite));
        arena.enter(&rmw, Setup { routing, ..Way::Put(shape).into() })?;
        arena.contest.ratio(rmw, name, ROUTING);
    }
    for (name, shape) in [
        ("send-last", Shape::Prebuilt),
        ("send-wide", Shape::PrebuiltWide),
        ("namesake", Shape::Namesake),
        ("batch", Shape::Batch),
        ("batch-wide", Shape::BatchWide),
    ] {
        arena.enter_routed(name, Way::Put(shape))?;
    }
    Ok(arena.contest)
}

pub fn tls(machine: Machine) -> Result<Contest> {
    let method = "TLS 1.3 with AES-256-GCM, on connections that are already open. All use rustls: \
        the official client and the plain SDK with their default of aws-lc, the others with ring.";
    Arena::new(machine, Mode::Tls, "Over TLS", method)?.survey()
}

pub fn threads(machine: Machine) -> Result<Contest> {
    let method = if machine.second == machine.server {
        "Tokio's multi-threaded runtime with two workers. They share their two cores with the \
         server, which limits the rates."
    } else {
        "Tokio's multi-threaded runtime with two workers on two cores."
    };
    let arena = Arena::new(machine, Mode::Plain, "On two threads", method)?;
    Arena { two_threads: Some(machine), ..arena }.survey()
}

/// A contest and the server that its contenders share.
struct Arena {
    contest: Contest,
    server: Rc<Server>,
    two_threads: Option<Machine>,
}

impl Arena {
    fn new(machine: Machine, mode: Mode, title: &'static str, method: &str) -> Result<Self> {
        let method = format!(
            "{method} Closed loop with {CONCURRENCY} requests in flight; balancers have {NODES} \
             nodes and otherwise default settings."
        );
        Ok(Self {
            contest: Contest::new(title, method, COLUMNS),
            server: Rc::new(Server::start(machine, mode)?),
            two_threads: None,
        })
    }

    /// Each gets a runtime to itself, so that its background tasks run on its own time.
    fn enter(&mut self, name: &str, setup: impl Into<Setup>) -> Result<()> {
        let runtime =
            self.two_threads.map_or_else(machine::runtime, Machine::two_thread_runtime)?;
        self.contest.enter(name, Entrant::new(setup.into(), Rc::clone(&self.server), runtime)?);
        Ok(())
    }

    /// Enters `way` with affinity, with neither and with token routing.
    fn enter_routed(&mut self, name: &str, way: Way) -> Result<()> {
        let [affinity, tokens] = ["affinity", "tokens"].map(|how| format!("{name}-{how}"));
        let routing = Routing::Affinity(Affinity::AnyWrite);
        self.enter(&affinity, Setup { routing, ..way.into() })?;
        self.enter(name, way)?;
        self.enter(&tokens, Setup { routing: Routing::Tokens, ..way.into() })?;
        self.contest.ratio(affinity, name, ROUTING);
        self.contest.ratio(tokens, name, ROUTING);
        Ok(())
    }

    /// The main contenders under other conditions, for which no targets are set.
    fn survey(mut self) -> Result<Contest> {
        self.enter("hyper-legacy", Way::HyperLegacy)?;
        self.enter("client", Way::Client)?;
        for (name, way) in [
            ("call-signed", Way::Call),
            ("official-signed", Way::Official),
            ("sdk-signed", Way::Sdk),
            ("plain-sdk-signed", Way::PlainSdk),
        ] {
            self.enter(name, Setup { is_signed: true, ..way.into() })?;
        }
        self.contest.ratio("client", "hyper-legacy", Target::None);
        self.contest.ratio("official-signed", "call-signed", Target::None);
        self.contest.ratio("official-signed", "sdk-signed", Target::None);
        self.contest.ratio("sdk-signed", "plain-sdk-signed", Target::None);
        Ok(self.contest)
    }
}
