//! Holds extra attempts to a share of traffic.

use parking_lot::Mutex;
use tokio::time::Instant;

/// What a quiet client earns per second, so that it can retry at all.
const FLOOR_PER_SECOND: f64 = 10.0;
const OPENING_BALANCE: f64 = 40.0;
/// What a quiet client saves up for retries, and for the hedges that its user has asked for.
pub(super) const SAVINGS: f64 = 100.0;

/// Requests only bump a counter. What they earned is worked out when something is spent.
pub(super) struct Budget {
    share: f64,
    /// Savings are capped at about the last second's earnings, or at this if it is more.
    smallest_cap: f64,
    account: Mutex<Account>,
}

struct Account {
    balance: f64,
    cap: f64,
    settled: Mark,
    measured: Mark,
}

#[derive(Clone, Copy)]
struct Mark {
    requests: u64,
    time: Instant,
}

impl Budget {
    pub(super) fn new(share: f64, smallest_cap: f64) -> Self {
        let start = Mark { requests: 0, time: Instant::now() };
        let account = Account {
            balance: OPENING_BALANCE,
            cap: smallest_cap,
            settled: start,
            measured: start,
        };
        Self { share, smallest_cap, account: Mutex::new(account) }
    }

    /// Pays for one extra attempt, if it can. `requests` is the client's count so far.
    pub(super) fn withdraw(&self, requests: u64) -> bool {
        let mut account = self.account.lock();
        self.settle(&mut account, requests);
        let can_pay = account.balance >= 1.0;
        account.balance -= f64::from(can_pay);
        can_pay
    }

    /// Adds what has been earned since the last time, up to the cap.
    fn settle(&self, account: &mut Account, requests: u64) {
        let now = Mark { requests: requests.max(account.settled.requests), time: Instant::now() };
        let (earned, _) = self.earnings(account.settled, now);
        let (lately, seconds) = self.earnings(account.measured, now);
        // A burst raises the cap at once, since its own retries are about to be asked for.
        let recent = (lately / seconds.max(1.0)).max(self.smallest_cap);
        let cap = account.cap.max(recent);
        if seconds >= 0.5 {
            (account.cap, account.measured) = (recent, now);
        }
        (account.balance, account.settled) = ((account.balance + earned).min(cap), now);
    }

    /// Charges for an extra attempt that proved useless, or refunds one that proved useful.
    pub(super) fn adjust(&self, attempts: f64) {
        self.account.lock().balance += attempts;
    }

    /// Charges for an extra attempt that did harm. The debt is limited, so that a quiet client
    /// repays it in a few seconds.
    pub(super) fn penalize(&self, attempts: f64) {
        let balance = &mut self.account.lock().balance;
        *balance = (*balance - attempts).max(-OPENING_BALANCE);
    }

    /// Starts a new measurement of the request rate, so that old traffic does not set the cap.
    pub(super) fn measure(&self, requests: u64) {
        self.settle(&mut self.account.lock(), requests);
    }

    fn earnings(&self, from: Mark, to: Mark) -> (f64, f64) {
        let seconds = to.time.duration_since(from.time).as_secs_f64();
        let by_traffic = (to.requests - from.requests) as f64 * self.share;
        (by_traffic.max(seconds * FLOOR_PER_SECOND), seconds)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn spend_all(budget: &Budget, requests: u64) -> usize {
        std::iter::from_fn(|| budget.withdraw(requests).then_some(())).count()
    }

    #[tokio::test(start_paused = true)]
    async fn traffic_earns_its_share_and_idleness_the_floor() {
        let budget = Budget::new(0.2, SAVINGS);
        assert_eq!(spend_all(&budget, 0), 40);
        assert_eq!(spend_all(&budget, 100), 20);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(spend_all(&budget, 100), 10);
        tokio::time::advance(Duration::from_secs(3600)).await;
        assert_eq!(spend_all(&budget, 100), 100);
    }

    #[tokio::test(start_paused = true)]
    async fn any_penalty_is_repaid_in_seconds() {
        let budget = Budget::new(0.01, SAVINGS);
        budget.penalize(1e6);
        tokio::time::advance(Duration::from_secs(4)).await;
        assert_eq!(spend_all(&budget, 0), 0);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(spend_all(&budget, 0), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn savings_grow_with_the_request_rate() {
        let budget = Budget::new(0.2, SAVINGS);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(spend_all(&budget, 100_000), 20_000);
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_may_spend_its_whole_share_but_not_keep_it() {
        let budget = Budget::new(0.2, SAVINGS);
        assert_eq!(spend_all(&budget, 1000), 200);
        for _ in 0..3 {
            tokio::time::advance(Duration::from_secs(1)).await;
            budget.measure(5000);
        }
        assert_eq!(spend_all(&budget, 5000), 100);
    }
}
