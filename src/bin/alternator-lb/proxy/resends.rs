//! The memory of recent writes, by which an SDK's resend is given its first copy's answer.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Request, Response};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

/// Longer than an SDK goes on resending after a write's answer was ready.
const RETENTION: Duration = Duration::from_secs(600);
/// What an answer takes beyond its body.
const OVERHEAD: usize = 1024;

/// Two keyed hashes of a write's invocation id, access key, operation and body.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity([u64; 2]);

#[derive(Clone)]
pub struct Answer {
    pub response: Response<Bytes>,
    pub may_have_run: bool,
}

type Slot = watch::Sender<Option<Answer>>;

pub enum Claim {
    /// Nothing has run, so the caller forwards this copy and [settles](Memory::settle) it.
    Forward,
    /// Another copy was forwarded.
    Wait(watch::Receiver<Option<Answer>>),
    /// The first copy may have gone through another process, or been forgotten.
    Unknown,
}

pub struct Memory {
    hashers: [RandomState; 2],
    max_bytes: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    writes: HashMap<Identity, Slot>,
    /// The writes that have an answer, oldest first, each with when it came and its size.
    answered: VecDeque<(Identity, Instant, usize)>,
    bytes: usize,
}

/// Whether an SDK says that it has sent this request before.
pub fn is_resend(headers: &HeaderMap) -> bool {
    let pairs = headers.get("amz-sdk-request").and_then(|it| it.to_str().ok()).unwrap_or_default();
    pairs.split(';').filter_map(|pair| pair.trim().strip_prefix("attempt=")).any(|it| it != "1")
}

impl Memory {
    pub fn new(max_bytes: usize) -> Self {
        Self { hashers: Default::default(), max_bytes, state: Mutex::default() }
    }

    /// `None` unless an SDK has marked the request.
    pub fn identify(&self, request: &Request<Bytes>) -> Option<Identity> {
        let header = |name: &str| request.headers().get(name).map(|value| value.as_bytes());
        // The access key is followed by the date, which differs between copies.
        let key =
            header(AUTHORIZATION.as_str()).and_then(|it| it.split(|&byte| byte == b'/').next());
        let parts = (header("amz-sdk-invocation-id")?, key, header("x-amz-target"));
        let body = self.hashers[0].hash_one(request.body());
        Some(Identity([body, self.hashers[1].hash_one(parts)]))
    }

    /// With `refuses_unknown`, a write that has not been seen is not forwarded.
    pub fn claim(&self, write: Identity, refuses_unknown: bool) -> Claim {
        let mut state = self.state.lock();
        let has_not_run = |slot: &Slot| slot.borrow().as_ref().is_some_and(|it| !it.may_have_run);
        match state.writes.get(&write) {
            None if refuses_unknown => return Claim::Unknown,
            Some(slot) if !has_not_run(slot) => return Claim::Wait(slot.subscribe()),
            _ => state.writes.insert(write, Slot::default()),
        };
        Claim::Forward
    }

    pub fn settle(&self, write: Identity, answer: &Answer) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let kept = Answer { response: detached(&answer.response), ..*answer };
        let bytes = OVERHEAD + kept.response.body().len();
        state.writes.entry(write).or_default().send_replace(Some(kept));
        state.answered.push_back((write, now, bytes));
        state.bytes += bytes;
        while let Some((old, _, bytes)) = state
            .answered
            .pop_front_if(|(_, at, _)| state.bytes > self.max_bytes || now - *at > RETENTION)
        {
            state.bytes -= bytes;
            // A later copy may be under way, and that must stay known until it is settled.
            if state.writes.get(&old).is_some_and(|slot| slot.borrow().is_some()) {
                state.writes.remove(&old);
            }
        }
    }
}

/// A copy of its own, since a response's parts would keep a connection's whole buffer alive.
fn detached(response: &Response<Bytes>) -> Response<Bytes> {
    let mut copy = Response::new(Bytes::copy_from_slice(response.body()));
    *copy.status_mut() = response.status();
    for (name, value) in response.headers() {
        copy.headers_mut().extend(
            value.as_bytes().try_into().ok().map(|value: http::HeaderValue| (name.clone(), value)),
        );
    }
    copy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_oldest_answers_are_forgotten_beyond_the_size_or_the_time() {
        let (memory, write) = (Memory::new(10 * OVERHEAD), |number| Identity([number; 2]));
        let answer = Answer { response: Response::default(), may_have_run: true };
        let known = || {
            (0..=100)
                .filter(|&it| matches!(memory.claim(write(it), true), Claim::Wait(_)))
                .collect::<Vec<_>>()
        };
        assert!(matches!(memory.claim(write(0), false), Claim::Forward));
        (1..100).for_each(|number| memory.settle(write(number), &answer));
        assert_eq!(known(), [0, 90, 91, 92, 93, 94, 95, 96, 97, 98, 99]);
        tokio::time::advance(2 * RETENTION).await;
        memory.settle(write(100), &answer);
        assert_eq!(known(), [0, 100]);
    }
}
