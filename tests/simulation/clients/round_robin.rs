//! The baseline: plain round-robin over kept connections, with no idea of health.
//!
//! It shares no code with the library. It has the same scope, deadline, replay rule, retry budget
//! and limits on tries and on requests to a node, and knows the nodes from the start. In an HTTP/2
//! world it dials them at the start, as the library does.

use std::io;
use std::sync::Mutex;
use std::time::Duration;

use alternator_lb::{ErrorKind, Replay, Stats};
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};

use super::Subject;
use crate::network::wire::{CALL_PATH, parse_response};
use crate::network::{Network, Stream};
use crate::trace::Outcome;
use crate::world::{Call, Kind, Protocol, Time, World, ms, secs};

// The library's documented defaults.
const CONNECT_TIMEOUT: Duration = secs(2);
const MAX_ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = ms(1);
const MAX_PASSES: u32 = 7;
const MAX_REFUSALS: u32 = 64;
const MAX_CONNECTIONS: usize = 256;
const MAX_STREAMS: usize = 1024;
const FIRST_PAUSE_BETWEEN_PASSES: Duration = ms(12);
const BUDGET_SHARE: f64 = 0.2;
const BUDGET_PER_SECOND: f64 = 10.0;
const OPENING_BALANCE: f64 = 40.0;
const LARGEST_BALANCE: f64 = 100.0;
/// What a node that answers 503 asks for.
const RETRY_AFTER: Duration = secs(1);

pub struct RoundRobin {
    network: Network,
    client: usize,
    tiers: Vec<Vec<usize>>,
    replay: Replay,
    /// Whether the caller is handed a reply at its head, after which nothing can be sent again.
    streams_bodies: bool,
    /// Whether requests share a connection, so that few of them wait for a dial.
    is_multiplexed: bool,
    idle_timeout: Duration,
    /// By node, a permit for each request that the library's connections could carry at once.
    places: Vec<Semaphore>,
    state: Mutex<State>,
}

struct State {
    turn: usize,
    /// By node, each with the time of its last use, the newest last.
    idle: Vec<Vec<(Stream, Time)>>,
    balance: f64,
    last_call: Time,
}

impl Subject for RoundRobin {
    async fn start(world: &World, network: &Network, client: usize) -> Self {
        let is_multiplexed = world.protocol == Protocol::Http2;
        let streams = if is_multiplexed { MAX_STREAMS } else { 1 };
        let dial = async |node| {
            let stream = if is_multiplexed {
                network.clone().connect(client, node).await.ok()
            } else {
                None
            };
            stream.map(|stream| (stream, network.now())).into_iter().collect()
        };
        let idle = join_all((0..world.nodes.len()).map(dial)).await;
        Self {
            network: network.clone(),
            client,
            tiers: world.tiers(),
            replay: world.settings.replay,
            streams_bodies: world.protocol != Protocol::Alternator,
            is_multiplexed,
            idle_timeout: world.settings.idle_timeout,
            places: world.nodes.iter().map(|_| Semaphore::new(MAX_CONNECTIONS * streams)).collect(),
            state: Mutex::new(State {
                turn: client,
                idle,
                balance: OPENING_BALANCE,
                last_call: Time::ZERO,
            }),
        }
    }

    async fn call(&self, id: usize, call: &Call) -> Outcome {
        let result = timeout(call.deadline(), self.attempt_all(id, call.kind)).await;
        match result.unwrap_or(Err(ErrorKind::Timeout)) {
            Ok(()) => Outcome::Ok,
            Err(kind) => Outcome::Failed { kind, may_have_run: true },
        }
    }

    fn stats(&self) -> Option<Stats> {
        None
    }
}

impl RoundRobin {
    /// Makes one attempt on a node of the caller's choice, and says whether it succeeded.
    pub async fn send_to(&self, node: usize, id: usize) -> bool {
        let Ok(mut stream) = self.connect(node).await else { return false };
        let is_ok = exchange(&mut stream, id).await.ok() == Some(200);
        if is_ok {
            self.state.lock().unwrap().idle[node].push((stream, self.network.now()));
        }
        is_ok
    }

    async fn attempt_all(&self, id: usize, kind: Kind) -> Result<(), ErrorKind> {
        let mut turn = self.begin();
        let mut busy_nodes = Vec::new();
        for attempt in 0..MAX_ATTEMPTS {
            let (node, mut stream, permit) = self.connect_to_any(&mut turn, &busy_nodes).await?;
            let status = match exchange(&mut stream, id).await {
                Ok(status) => Some(status),
                Err(Broken::InBody) if self.streams_bodies => break,
                Err(_) => None,
            };
            // A node that sheds closes the connection, and has run nothing.
            let was_shed = status == Some(400);
            if status.is_some() && !was_shed {
                self.state.lock().unwrap().idle[node].push((stream, self.network.now()));
            }
            drop(permit);
            match status {
                Some(200) => return Ok(()),
                Some(503) => busy_nodes.push(node),
                _ => {}
            }
            if !(was_shed || self.may_replay(kind)) || !self.pay_for_retry(attempt) {
                break;
            }
            sleep(FIRST_BACKOFF * (1 << attempt)).await;
        }
        Err(ErrorKind::Service)
    }

    /// Credits the budget with a call, and returns the call's turn.
    fn begin(&self) -> usize {
        let (mut state, now) = (self.state.lock().unwrap(), self.network.now());
        let earned = BUDGET_SHARE.max(BUDGET_PER_SECOND * (now - state.last_call).as_secs_f64());
        state.balance = LARGEST_BALANCE.min(state.balance + earned);
        state.last_call = now;
        state.turn += 1;
        state.turn
    }

    /// A retry that has failed costs double.
    fn pay_for_retry(&self, failed_attempt: u32) -> bool {
        let balance = &mut self.state.lock().unwrap().balance;
        *balance -= f64::from(failed_attempt > 0);
        let retries = *balance >= 1.0 && failed_attempt + 1 < MAX_ATTEMPTS;
        *balance -= f64::from(retries);
        retries
    }

    fn may_replay(&self, kind: Kind) -> bool {
        match self.replay {
            Replay::Never => false,
            Replay::Reads => kind == Kind::Read,
            _ => kind != Kind::Add,
        }
    }

    /// Moves on from a node that cannot be reached at no cost, and to a fallback if none can.
    async fn connect_to_any(
        &self,
        turn: &mut usize,
        busy_nodes: &[usize],
    ) -> Result<(usize, Stream, SemaphorePermit<'_>), ErrorKind> {
        let mut refusals = 0;
        for pass in 0..MAX_PASSES {
            if pass > 0 {
                sleep(FIRST_PAUSE_BETWEEN_PASSES * (1 << (pass - 1))).await;
            }
            for tier in &self.tiers {
                for _ in tier {
                    let node = tier[*turn % tier.len()];
                    *turn += 1;
                    if busy_nodes.contains(&node) {
                        sleep(RETRY_AFTER).await;
                    }
                    let permit = timeout(CONNECT_TIMEOUT, self.places[node].acquire()).await;
                    let Ok(Ok(permit)) = permit else { continue };
                    match timeout(CONNECT_TIMEOUT, self.connect(node)).await {
                        Ok(Ok(stream)) => return Ok((node, stream, permit)),
                        Ok(Err(_)) => refusals += 1,
                        Err(_) => {}
                    }
                    if refusals == MAX_REFUSALS {
                        return Err(ErrorKind::Unreachable);
                    }
                }
            }
        }
        Err(ErrorKind::Unreachable)
    }

    async fn connect(&self, node: usize) -> io::Result<Stream> {
        let now = self.network.now();
        while let Some((stream, used)) = self.take_idle(node) {
            if now - used < self.idle_timeout && !stream.has_ended() {
                return Ok(stream);
            }
        }
        if self.is_multiplexed
            && let Some(stream) = self.network.open_stream(self.client, node)
        {
            return Ok(stream);
        }
        self.network.clone().connect(self.client, node).await
    }

    fn take_idle(&self, node: usize) -> Option<(Stream, Time)> {
        self.state.lock().unwrap().idle[node].pop()
    }
}

enum Broken {
    BeforeHead,
    InBody,
}

/// Nodes know a call's kind by its number, so one form of request does for all.
async fn exchange(stream: &mut Stream, id: usize) -> Result<u16, Broken> {
    let request = format!("GET {CALL_PATH}{id} HTTP/1.1\r\n\r\n");
    stream.write_all(request.as_bytes()).await.map_err(|_| Broken::BeforeHead)?;
    let mut response = Vec::with_capacity(256);
    loop {
        if stream.read_buf(&mut response).await.unwrap_or(0) == 0 {
            return Err(if response.is_empty() { Broken::BeforeHead } else { Broken::InBody });
        }
        if let Some(status) = parse_response(&response) {
            return Ok(status);
        }
    }
}
