//! The library's `Client` and `Alternator`, through their public API.

use std::io;
use std::net::SocketAddr;
use std::time::UNIX_EPOCH;

use alternator_lb::testing::Environment;
use alternator_lb::{
    Affinity, Alternator, Attempt, Channel, Client, Delivery, Endpoint, Error, ErrorKind,
    LeastLatency, LeastLoaded, RequestOptions, Retry, Ring, Scope, Stats,
};
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use tokio::time::sleep;

use super::Subject;
use crate::network::Network;
use crate::network::wire::{CALL_ATTRIBUTE, CALL_PATH};
use crate::trace::Outcome;
use crate::world::{Area, Call, Kind, Protocol, Strategy, World, address, node_at, secs};

pub enum Library {
    Alternator(Alternator),
    Http(Client),
    Http2(Channel),
}

/// The builders have the same setters, but no trait in common.
macro_rules! configure {
    ($builder:expr, $settings:expr, $environment:expr) => {{
        let mut builder = $builder
            .environment($environment)
            .retry(Retry::new().replay($settings.replay))
            .idle_timeout($settings.idle_timeout);
        if let Some(limit) = $settings.max_in_flight {
            builder = builder.max_in_flight(limit);
        }
        match $settings.strategy {
            Strategy::RoundRobin => builder,
            Strategy::LeastLoaded => builder.strategy(LeastLoaded::new()),
            Strategy::LeastLatency => builder.strategy(LeastLatency::new()),
            Strategy::Ring => builder.strategy(Ring::new()),
            Strategy::CacheAware => builder.strategy(Ring::cache_aware()),
            Strategy::BoundedRing => builder.strategy(Ring::new().balance_factor(1.25)),
        }
    }};
}

impl Subject for Library {
    async fn start(world: &World, network: &Network, client: usize) -> Self {
        let settings = &world.settings;
        let environment = environment(world, network, client);
        let url = |node: usize| format!("http://{}:8000", address(node));
        let nodes: Vec<Endpoint> =
            (0..world.nodes.len()).map(|node| url(node).parse().unwrap()).collect();
        let started = match world.protocol {
            Protocol::Http => configure!(Client::builder(nodes), settings, environment)
                .connect()
                .await
                .map(Self::Http),
            Protocol::Http2 => {
                let builder = Channel::builder(nodes).protocol(alternator_lb::Protocol::Http2);
                configure!(builder, settings, environment).connect().await.map(Self::Http2)
            }
            Protocol::Alternator => {
                let mut builder = Alternator::builder()
                    .seeds(settings.seeds.iter().copied().map(url))
                    .scope(settings.scope.iter().map(scope).reduce(Scope::or).unwrap());
                if settings.affinity {
                    builder = builder.affinity(Affinity::AnyWrite).partition_key("items", "id");
                }
                configure!(builder, settings, environment).connect().await.map(Self::Alternator)
            }
        };
        started.expect("a world has no fault while its clients start")
    }

    async fn call(&self, id: usize, call: &Call) -> Outcome {
        let mut options = RequestOptions::new().key(call.key.to_le_bytes());
        if let Some(deadline) = call.manner.deadline {
            options = options.deadline(deadline);
        }
        let result = match self {
            Self::Alternator(cluster) => call_alternator(cluster, id, call, options).await,
            Self::Http(client) => {
                async {
                    let (head, body) =
                        client.send(http_request(id, call, options)).await?.into_parts();
                    read(head.status, body.delivery().clone(), body, call).await
                }
                .await
            }
            Self::Http2(channel) => {
                async {
                    let mut request = http_request(id, call, options.deadline(call.deadline()));
                    request.body_mut().insert_str(0, &id.to_string());
                    let (head, body) = channel.send(request).await?.into_parts();
                    read(head.status, body.delivery().unwrap().clone(), body, call).await
                }
                .await
            }
        };
        result.unwrap_or_else(|error| Outcome::Failed {
            kind: error.kind(),
            may_have_run: error.may_have_run(),
        })
    }

    fn stats(&self) -> Option<Stats> {
        Some(match self {
            Self::Alternator(cluster) => cluster.stats(),
            Self::Http(client) => client.stats(),
            Self::Http2(channel) => channel.stats(),
        })
    }
}

fn environment(world: &World, network: &Network, client: usize) -> Environment {
    let (network, clock) = (network.clone(), network.clone());
    Environment::new()
        .connector(move |to: SocketAddr| network.clone().connect(client, node_at(to.ip())))
        .resolver(|host| async move { Err(io::Error::other(format!("no node is called {host}"))) })
        .wall_clock(move || UNIX_EPOCH + secs(1_800_000_000) + clock.now())
        .seed(world.seed_of(client))
}

fn scope(area: &Area) -> Scope {
    match area {
        Area::Rack => Scope::rack("dc0", "r0"),
        Area::Datacenter(datacenter) => Scope::datacenter(format!("dc{datacenter}")),
        Area::Cluster => Scope::cluster(),
    }
}

async fn call_alternator(
    cluster: &Alternator,
    id: usize,
    call: &Call,
    options: RequestOptions,
) -> Result<Outcome, Error> {
    let (operation, before, after) = match call.kind {
        Kind::Read => ("GetItem", r#"{"TableName":"items","Key":"#, "}"),
        Kind::Put => ("PutItem", r#"{"TableName":"items","Item":"#, "}"),
        Kind::Delete => ("DeleteItem", r#"{"TableName":"items","Key":"#, "}"),
        Kind::Add => (
            "UpdateItem",
            r#"{"TableName":"items","Key":"#,
            r#","UpdateExpression":"ADD n :n","ExpressionAttributeValues":{":n":{"N":"1"}}}"#,
        ),
        Kind::Batch => {
            ("BatchWriteItem", r#"{"RequestItems":{"items":[{"PutRequest":{"Item":"#, "}}]}}")
        }
    };
    let (key, padding) = (call.key, " ".repeat(call.manner.padding));
    let body =
        format!(r#"{before}{{"id":{{"S":"{key}"}},{CALL_ATTRIBUTE}{id}"}}{padding}}}{after}"#);
    let body = RawValue::from_string(body).expect("the templates are JSON");
    cluster.call_with::<IgnoredAny>(operation, &body, options).await?;
    Ok(Outcome::Ok)
}

fn http_request(id: usize, call: &Call, options: RequestOptions) -> Request<String> {
    let (method, options) = match call.kind {
        Kind::Read => (Method::GET, options),
        Kind::Put => (Method::PUT, options),
        Kind::Delete => (Method::DELETE, options),
        Kind::Add => (Method::POST, options),
        Kind::Batch => (Method::PUT, options.long_running()),
    };
    let request = Request::builder().method(method).uri(format!("{CALL_PATH}{id}"));
    request.extension(options).body(" ".repeat(call.manner.padding)).unwrap()
}

async fn read(
    status: StatusCode,
    delivery: Delivery,
    mut body: impl http_body::Body<Error = Error> + Unpin,
    call: &Call,
) -> Result<Outcome, Error> {
    if !status.is_success() {
        let may_have_run = delivery.failures().iter().any(Attempt::may_have_run);
        return Ok(Outcome::Failed { kind: ErrorKind::Service, may_have_run });
    }
    while body.frame().await.transpose()?.is_some() {
        if !call.manner.time_per_frame.is_zero() {
            sleep(call.manner.time_per_frame).await;
        }
    }
    Ok(Outcome::Ok)
}
