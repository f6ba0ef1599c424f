//! When a request is sent again, and after what pause.

use std::time::{Duration, SystemTime};

use http::HeaderValue;

use super::job::Job;
use crate::environment::Random;
use crate::error::{Error, LONGEST_PERIOD, require, require_period};

/// How long a write stays on a hung node under [`Replay::Always`], in case that is only a pause.
const HUNG_WRITE_DELAY: Duration = Duration::from_millis(200);

/// How failed requests are retried.
///
/// A request that was never written moves to another node at no cost, whatever is set here.
#[derive(Clone, Debug)]
pub struct Retry {
    pub(super) max_attempts: u32,
    pub(super) budget: f64,
    pub(super) backoff: Duration,
    replay: Replay,
    hung_write_delay: Option<Duration>,
}

/// Which requests are sent again when they may have run already: after a server error, a broken
/// connection or an `attempt_timeout`. Reads that may be replayed are also hedged, and leave a node
/// that hangs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Replay {
    /// None.
    Never,
    /// Reads only.
    Reads,
    /// Reads, and writes that leave the same state if they run twice. A replayed write can
    /// still overwrite another caller's write that came in between.
    #[default]
    Idempotent,
    /// All, so a write may be applied twice. Writes also leave a hung node, after 200 ms.
    Always,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            max_attempts: 4,
            budget: 0.2,
            backoff: Duration::from_millis(2),
            replay: Replay::default(),
            hung_write_delay: None,
        }
    }
}

impl Retry {
    /// Up to four attempts, a budget of 20%, and replays of what is idempotent.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many attempts may reach a server, the first included. From 1 to 100. Unless this is
    /// 1, a read whose last attempt is on a hung node gets another.
    #[must_use]
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        self.max_attempts = attempts;
        self
    }

    /// Retries as a share of traffic, from 0 to 10. Ten a second are allowed in any case.
    #[must_use]
    pub fn budget(mut self, share: f64) -> Self {
        self.budget = share;
        self
    }

    /// The longest pause before the first retry; 2 ms by default. It doubles with each retry,
    /// and the pause taken is between half of it and all of it.
    #[must_use]
    pub fn backoff(mut self, first_pause: Duration) -> Self {
        self.backoff = first_pause;
        self
    }

    /// Which requests are sent again when they may have run.
    #[must_use]
    pub fn replay(mut self, replay: Replay) -> Self {
        self.replay = replay;
        self
    }

    /// Sends a write that may be [replayed](Self::replay) to another node once it has waited
    /// `after` on a node that is found hung. By default it waits there, up to its deadline.
    ///
    /// **This can undo a later write.** The hung node may wake and apply the first copy after the
    /// call has returned, and so bring back an item that has been deleted or overwritten since.
    #[must_use]
    pub fn replay_hung_writes(mut self, after: Duration) -> Self {
        self.hung_write_delay = Some(after);
        self
    }

    pub(super) fn hung_write_delay(&self) -> Option<Duration> {
        self.hung_write_delay.or((self.replay == Replay::Always).then_some(HUNG_WRITE_DELAY))
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        require(
            (1..=100).contains(&self.max_attempts),
            "retry.max_attempts",
            "it must be from 1 to 100",
        )?;
        require(
            (0.0..=10.0).contains(&self.budget),
            "retry.budget",
            "it must be a number from 0 to 10",
        )?;
        require_period(self.backoff, "retry.backoff")
    }

    pub(super) fn may_replay<R>(&self, job: &Job<'_, R>) -> bool {
        job.options.idempotent.unwrap_or_else(|| match self.replay {
            Replay::Never => false,
            Replay::Reads => job.classifier.is_read(),
            Replay::Idempotent => job.classifier.is_read() || job.classifier.is_idempotent(),
            Replay::Always => true,
        })
    }
}

/// The pause before retry number `retry`, counting from 1.
pub(super) fn pause(first: Duration, retry: u32, random: &Random) -> Duration {
    let longest =
        (first * (1 << retry.saturating_sub(1).min(10))).min(first.max(Duration::from_secs(2)));
    random.jitter(longest, 0.5, 1.0)
}

/// Reads a `Retry-After` of either form: seconds, or an HTTP date.
pub(super) fn retry_after(value: &HeaderValue, now: SystemTime) -> Option<Duration> {
    let text = value.to_str().ok()?.trim();
    let wait = if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        text.parse().map_or(LONGEST_PERIOD, Duration::from_secs)
    } else {
        httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or_default()
    };
    Some(wait.min(LONGEST_PERIOD))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn seconds(text: &str) -> Option<u64> {
        let now = httpdate::parse_http_date("Thu, 24 Dec 2026 12:00:00 GMT").unwrap();
        retry_after(&HeaderValue::from_bytes(text.as_bytes()).unwrap(), now)
            .map(|wait| wait.as_secs())
    }

    #[test]
    fn retry_after_has_two_forms() {
        assert_eq!(seconds(" 7 "), Some(7));
        assert_eq!(seconds("Thu, 24 Dec 2026 12:01:30 GMT"), Some(90));
        assert_eq!(seconds("Thursday, 24-Dec-26 11:00:00 GMT"), Some(0));
        for nonsense in ["", "-1", "1.5", "soon"] {
            assert_eq!(seconds(nonsense), None);
        }
    }

    #[test]
    fn a_huge_retry_after_is_read_without_allocating() {
        for (piece, expected) in [("9", Some(LONGEST_PERIOD)), (" ", None), ("Thu, ", None)] {
            let value = HeaderValue::try_from(piece.repeat(1 << 20)).unwrap();
            let heap = allocation_counter::measure(|| {
                assert_eq!(retry_after(&value, SystemTime::UNIX_EPOCH), expected);
            });
            assert_eq!(heap.count_total, 0);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn any_retry_after_is_bounded(text in "[ -~é]{0,40}|[0-9]{1,400}|(Thu|Mon), [0-9]{2} Dec [0-9]{4} [0-9:]{8} GMT") {
            prop_assert!(seconds(&text).is_none_or(|wait| wait <= LONGEST_PERIOD.as_secs()));
        }

        #[test]
        fn seconds_are_read_exactly(wait in 0..1_000_000u64) {
            prop_assert_eq!(seconds(&wait.to_string()), Some(wait));
        }
    }
}
