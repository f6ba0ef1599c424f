//! An in-memory network of nodes, each with its own view of the members.
//!
//! Node `n` is at `10.0.0.n`. Nothing here opens a socket.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use alternator_lb::testing::Environment;
use alternator_lb::{Alternator, AlternatorBuilder};
use http::{Method, Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::DuplexStream;
use tokio::time::{Instant, sleep};

use crate::common::{Op, string};

pub const SECOND: Duration = Duration::from_secs(1);
const ROUND_TRIP: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum State {
    #[default]
    Up,
    /// Answers data requests with 500.
    Failing,
    Down,
    /// Accepts connections and never answers.
    Hung,
    /// Never completes a connection.
    Unreachable,
}

#[derive(Default)]
struct Node {
    state: State,
    view: Vec<String>,
    requests: usize,
    polls: usize,
}

#[derive(Clone, Default)]
pub struct Network {
    nodes: Arc<Mutex<BTreeMap<IpAddr, Node>>>,
    /// The records of every name, and how long a lookup takes.
    records: Arc<Mutex<(Vec<IpAddr>, Duration)>>,
}

pub fn ip(node: u8) -> IpAddr {
    Ipv4Addr::new(10, 0, 0, node).into()
}

/// The numbers of the client's members.
pub fn listed(alternator: &Alternator) -> Vec<u8> {
    let nodes = alternator.membership().nodes();
    let octet = |host: &str| host.parse::<Ipv4Addr>().unwrap().octets()[3];
    let mut numbers = Vec::from_iter(nodes.iter().map(|node| octet(node.host())));
    numbers.sort_unstable();
    numbers
}

/// Reads for `seconds`, and returns how many reads failed.
pub async fn traffic(alternator: &Alternator, seconds: u32) -> usize {
    let (end, mut failures) = (Instant::now() + seconds * SECOND, 0);
    while Instant::now() < end {
        failures += usize::from(Op::get(&string("ada")).call(alternator).await.is_err());
        sleep(SECOND / 20).await;
    }
    failures
}

impl Network {
    pub fn of(nodes: &[u8]) -> Self {
        let network = Self::default();
        network.group(nodes);
        network
    }

    /// Has `nodes` list each other, and no other.
    pub fn group(&self, nodes: &[u8]) {
        nodes.iter().for_each(|&node| self.view(node, nodes));
    }

    pub fn view(&self, node: u8, view: &[u8]) {
        self.entries(node, view.iter().map(|&other| ip(other)));
    }

    pub fn entries(&self, node: u8, entries: impl IntoIterator<Item = impl ToString>) {
        let view = entries.into_iter().map(|entry| entry.to_string()).collect();
        self.nodes.lock().entry(ip(node)).or_default().view = view;
    }

    pub fn set(&self, nodes: &[u8], state: State) {
        for &node in nodes {
            self.nodes.lock().entry(ip(node)).or_default().state = state;
        }
    }

    pub fn name(&self, nodes: &[u8], delay: Duration) {
        *self.records.lock() = (nodes.iter().copied().map(ip).collect(), delay);
    }

    pub fn requests(&self, nodes: &[u8]) -> usize {
        nodes.iter().map(|&node| self.nodes.lock()[&ip(node)].requests).sum()
    }

    pub fn polls(&self) -> usize {
        self.nodes.lock().values().map(|node| node.polls).sum()
    }

    pub fn builder(&self) -> AlternatorBuilder {
        let (network, records) = (self.clone(), Arc::clone(&self.records));
        let environment = Environment::new().seed(1);
        let environment = environment.connector(move |address| network.clone().accept(address));
        Alternator::builder().environment(environment.resolver(move |_| {
            let (addresses, delay) = records.lock().clone();
            async move {
                sleep(delay).await;
                Ok(addresses)
            }
        }))
    }

    pub fn seeded(&self, seeds: &[u8]) -> AlternatorBuilder {
        self.builder().seeds(seeds.iter().map(|&seed| ip(seed).to_string()))
    }

    fn state(&self, ip: IpAddr) -> State {
        self.nodes.lock().get(&ip).map_or(State::Down, |node| node.state)
    }

    async fn accept(self, address: SocketAddr) -> io::Result<DuplexStream> {
        sleep(ROUND_TRIP).await;
        match self.state(address.ip()) {
            State::Down => return Err(io::ErrorKind::ConnectionRefused.into()),
            State::Unreachable => pending().await,
            _ => {}
        }
        let (client, server) = tokio::io::duplex(1 << 16);
        tokio::spawn(async move {
            let service = service_fn(|request| self.reply(address.ip(), request));
            let crash = async {
                while self.state(address.ip()) != State::Down {
                    sleep(ROUND_TRIP).await;
                }
            };
            tokio::select! {
                biased;
                () = crash => {}
                _ = http1::Builder::new().serve_connection(TokioIo::new(server), service) => {}
            }
        });
        Ok(client)
    }

    /// Odd nodes are in rack `odd`, and the others in rack `even`.
    async fn reply(
        &self,
        ip: IpAddr,
        request: Request<Incoming>,
    ) -> Result<Response<String>, Infallible> {
        sleep(ROUND_TRIP).await;
        if !matches!(self.state(ip), State::Up | State::Failing) {
            pending::<()>().await;
        }
        let mut nodes = self.nodes.lock();
        let node = nodes.get_mut(&ip).unwrap();
        let mut response = Response::new("{}".to_owned());
        if request.method() == Method::POST {
            node.requests += 1;
            if node.state == State::Failing {
                *response.status_mut() = http::StatusCode::INTERNAL_SERVER_ERROR;
            }
        } else if request.uri().path() == "/localnodes" {
            node.polls += 1;
            let rack = request.uri().query().and_then(|query| query.split("rack=").nth(1));
            let rack_of = |entry: &str| {
                if entry.ends_with(['1', '3', '5', '7', '9']) { "odd" } else { "even" }
            };
            let view = node.view.iter().filter(|it| rack.is_none_or(|rack| rack == rack_of(it)));
            *response.body_mut() = serde_json::to_string(&Vec::from_iter(view)).unwrap();
        }
        Ok(response)
    }
}
