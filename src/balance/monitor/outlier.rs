//! The test of whether a node has more bad answers than its peers: a cumulative sum of
//! log-likelihood ratios. It needs few answers when the peers have no bad ones, and more the more
//! they have, so the chance of a false alarm is about the same in any fleet.

/// Peers are taken to have at least this share of bad answers.
const LEAST_RATE: f64 = 0.02;

/// A moving mean that forgets by the number of samples, so that it suits any request rate.
#[derive(Clone, Copy, Default)]
pub(super) struct Mean<const MEMORY: u32> {
    value: f64,
    weight: f64,
}

impl<const MEMORY: u32> Mean<MEMORY> {
    pub(super) fn add(&mut self, sum: f64, count: u32) {
        if count > 0 {
            let weight = self.weight + f64::from(count);
            self.value = (self.value * self.weight + sum) / weight;
            self.weight = weight.min(MEMORY.into());
        }
    }

    pub(super) fn get(self) -> Option<f64> {
        (self.weight > 0.0).then_some(self.value)
    }
}

/// A node's share of bad answers.
#[derive(Clone, Copy, Default)]
pub(super) struct Rate {
    pub(super) recent: Mean<8>,
    steady: Mean<64>,
}

impl Rate {
    pub(super) fn add(&mut self, bad: u32, all: u32) {
        self.recent.add(bad.into(), all);
        self.steady.add(bad.into(), all);
    }

    /// As a standard for others. It follows a rise at once, and is not lowered by a lucky run.
    pub(super) fn as_standard(self) -> Option<f64> {
        Some(self.recent.get()?.max(self.steady.get()?))
    }
}

/// The rates of several nodes, as far as they have been measured.
pub(super) struct Rates {
    sum: f64,
    count: usize,
}

impl Rates {
    pub(super) fn of(rates: impl Iterator<Item = Rate>) -> Self {
        let measured = rates.filter_map(Rate::as_standard);
        let (sum, count) = measured.fold((0.0, 0), |(sum, count), rate| (sum + rate, count + 1));
        Self { sum, count }
    }

    /// `own` is one of the rates.
    pub(super) fn mean_without(&self, own: Option<Rate>) -> Option<f64> {
        let own = own.and_then(Rate::as_standard);
        let others = self.count.checked_sub(own.is_some().into()).filter(|&others| others > 0)?;
        Some((self.sum - own.unwrap_or(0.0)) / others as f64)
    }
}

/// What it takes to be an outlier.
#[derive(Clone, Copy)]
pub(super) struct Test {
    /// An outlier's share of good answers, as a fraction of its peers'.
    pub(super) good_fraction: f64,
}

impl Test {
    pub(super) const FAILING: Self = Self { good_fraction: 0.5 };
    pub(super) const SLOW: Self = Self { good_fraction: 0.1 };

    /// What `bad` of `all` answers add to a score. One bad answer among faultless peers adds 1.
    pub(super) fn evidence(self, bad: u32, all: u32, peers_rate: f64) -> f64 {
        let weight = |rate: f64| ((1.0 - (1.0 - rate) * self.good_fraction) / rate).ln();
        if all == 0 {
            return 0.0;
        }
        let against = f64::from(bad) * weight(peers_rate.clamp(LEAST_RATE, 1.0));
        (against + f64::from(all - bad) * self.good_fraction.ln()) / weight(LEAST_RATE)
    }
}
