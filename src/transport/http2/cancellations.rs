//! Pacing the resets of cancelled streams.
//!
//! A server takes many resets of streams that it has not yet handed to the application for an
//! attack, and closes the connection under everyone else's requests. One built on `h2` allows 20.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

const MAX_UNCONFIRMED_RESETS: usize = 16;
/// A server that is running has accepted a stream by then.
const ACCEPTED_AFTER: Duration = Duration::from_secs(1);

/// Dropping a `T` resets its stream.
pub(super) struct Cancellations<T> {
    /// Streams are accepted in order, so a response confirms all those before its own.
    last_answered: u32,
    /// The cancelled streams that may not have been accepted, with when each was sent, and the
    /// stream itself if its reset is held back.
    unconfirmed: BTreeMap<u32, (Instant, Option<T>)>,
    resets: usize,
}

/// Each method returns the streams to reset, since that must be done outside any lock.
impl<T> Cancellations<T> {
    pub(super) fn new() -> Self {
        Self { last_answered: 0, unconfirmed: BTreeMap::new(), resets: 0 }
    }

    pub(super) fn cancel(&mut self, id: u32, sent: Instant, stream: T) -> Option<T> {
        if id <= self.last_answered || sent.elapsed() >= ACCEPTED_AFTER {
            return Some(stream);
        }
        let (held, reset) = match self.resets < MAX_UNCONFIRMED_RESETS {
            true => (None, Some(stream)),
            false => (Some(stream), None),
        };
        self.resets += usize::from(reset.is_some());
        self.unconfirmed.insert(id, (sent, held));
        reset
    }

    pub(super) fn note_response(&mut self, id: u32) -> Vec<T> {
        self.last_answered = self.last_answered.max(id);
        if self.unconfirmed.is_empty() { Vec::new() } else { self.take_confirmed() }
    }

    pub(super) fn take_confirmed(&mut self) -> Vec<T> {
        let mut streams = Vec::new();
        while let Some(first) = self.unconfirmed.first_entry()
            && (*first.key() <= self.last_answered || first.get().0.elapsed() >= ACCEPTED_AFTER)
        {
            match first.remove().1 {
                Some(stream) => streams.push(stream),
                None => self.resets -= 1,
            }
        }
        streams
    }

    /// The streams that are held back, oldest first.
    pub(super) fn held(&mut self) -> impl Iterator<Item = (u32, &mut T)> {
        self.unconfirmed.iter_mut().filter_map(|(id, (_, held))| Some((*id, held.as_mut()?)))
    }

    pub(super) fn take_all(&mut self) -> Vec<T> {
        self.resets = 0;
        std::mem::take(&mut self.unconfirmed).into_values().filter_map(|(_, held)| held).collect()
    }
}
