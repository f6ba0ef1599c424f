//! Whole requests against the server: who meets whom, and the targets.

mod dynamo;
mod entrant;
mod http;
mod load;
mod writes;

use std::rc::Rc;

use alternator_lb::Affinity;
use anyhow::Result;

pub use dynamo::{Reads, official_client, read_item};
pub use load::{CONCURRENCY, Load, Worker};
pub use writes::{Shape, Writes};

use crate::contest::Contest;
use crate::machine::{self, Machine};
use crate::report::Target;
use crate::server::{Mode, NODES, Server};
use entrant::{COLUMNS, Entrant, Routing, Setup, Way};

const ROUTING: Target = Target::AtMost(1.1);
const SUFFIXES: [(&str, bool); 2] = [("", false), ("-signed", true)];

pub fn client(machine: Machine) -> Result<Contest> {
    let method = "A small POST with no JSON work. `client` is ours; `hyper-legacy` is \
        hyper-util's pooling client and `hyper-bare` is a connection for each task, both to one \
        node.";
    let mut arena = Arena::new(machine, Mode::Plain, "`Client` beside hyper", method)?;
    arena.enter("hyper-legacy", Way::HyperLegacy)?;
    arena.enter("client", Way::Client)?;
    arena.enter("hyper-bare", Way::HyperBare)?;
    arena.contest.ratio("client", "hyper-legacy", Target::AtMost(1.0));
    arena.contest.ratio("client", "hyper-bare", Target::AtMost(1.15));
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
        `send-last` is a body that needs no serialising, through `send`, with the key last. \
        `namesake` must be walked: it is `wide`, with the key's name in a nested map too.";
    machine::keep_freed_memory();
    let mut arena = Arena::new(machine, Mode::Plain, "Routing an item of 400 KB", method)?;
    arena.enter_routed("key-first", Way::Put(Shape::KeyFirst))?;
    for (name, shape) in [("key-last", Shape::KeyLast), ("wide", Shape::Wide)] {
        arena.enter_routed(name, Way::Put(shape))?;
        let (rmw, routing) = (format!("{name}-rmw"), Routing::Affinity(Affinity::ReadModifyWrite));
        arena.enter(&rmw, Setup { routing, ..Way::Put(shape).into() })?;
        arena.contest.ratio(rmw, name, ROUTING);
    }
    arena.enter_routed("send-last", Way::Put(Shape::Prebuilt))?;
    let namesake = Way::Put(Shape::Namesake);
    arena.enter("namesake", namesake)?;
    arena.enter("namesake-tokens", Setup { routing: Routing::Tokens, ..namesake.into() })?;
    arena.contest.ratio("namesake-tokens", "namesake", Target::None);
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
