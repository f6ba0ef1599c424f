//! Go's `math/rand` generator, with which ScyllaDB's clients turn a key's hash into a node.
//!
//! It is a lagged Fibonacci generator whose 607 slots are filled from a multiplicative one.
//! Filling them takes 1,841 steps, but a draw reads only two, so each is computed when needed.

use std::sync::LazyLock;

const SLOTS: usize = 607;
const LAG: usize = 273;
/// The slot to which the first draw is added. Later draws work downwards from it.
const FIRST_FEED: usize = SLOTS - LAG - 1;

const MODULUS: u64 = (1 << 31) - 1;
const MULTIPLIER: u64 = 48_271;
/// Go's table of constants is the generator's own state after this many draws.
const COOKING_DRAWS: u64 = 7_800_000_000_000;

/// Each slot is filled from three successive states of the multiplicative generator. The first
/// of them is the seed times this factor.
const JUMPS: [u64; SLOTS] = {
    let mut jumps = [0; SLOTS];
    let (mut power, mut steps) = (1, 0);
    while steps < 20 + 3 * SLOTS {
        power = step(power);
        if steps >= 20 && (steps - 20) % 3 == 0 {
            jumps[(steps - 20) / 3] = power;
        }
        steps += 1;
    }
    jumps
};

/// The table that Go calls `rngCooked`. Seeding combines each slot with its entry.
static COOKED: LazyLock<[u64; SLOTS]> = LazyLock::new(cook);

/// Derives the table of constants now, so that no request has to.
pub(super) fn prepare() {
    LazyLock::force(&COOKED);
}

pub(super) struct GoRandom {
    seed: u64,
    drawn: usize,
    /// Every output so far. It is filled only when outputs begin to depend on earlier ones.
    history: Vec<u64>,
}

impl GoRandom {
    pub(super) fn new(seed: i64) -> Self {
        let seed = match seed.rem_euclid(MODULUS.cast_signed()) {
            0 => 89_482_311,
            seed => seed.cast_unsigned(),
        };
        Self { seed, drawn: 0, history: Vec::new() }
    }

    /// Go's `Intn`. `bound` is between 1 and 2³¹.
    pub(super) fn below(&mut self, bound: u32) -> u32 {
        let unbiased = (1 << 31) - (1 << 31) % bound;
        loop {
            let draw = (self.next() >> 32) as u32 & (u32::MAX >> 1);
            if draw < unbiased {
                return draw % bound;
            }
        }
    }

    fn next(&mut self) -> u64 {
        let draw = self.drawn;
        self.drawn += 1;
        if draw < LAG {
            return self.output(draw);
        }
        while self.history.len() <= draw {
            self.history.push(self.output(self.history.len()));
        }
        self.history[draw]
    }

    fn output(&self, draw: usize) -> u64 {
        let earlier = |lag: usize| match draw.checked_sub(lag) {
            Some(earlier) => self.history[earlier],
            None => {
                let slot = slot_fed_by(draw + SLOTS - lag);
                fill(self.seed, slot, 20) ^ COOKED[slot]
            }
        };
        earlier(SLOTS).wrapping_add(earlier(LAG))
    }
}

const fn step(state: u64) -> u64 {
    state * MULTIPLIER % MODULUS
}

fn slot_fed_by(draw: usize) -> usize {
    (FIRST_FEED + SLOTS - draw % SLOTS) % SLOTS
}

fn fill(seed: u64, slot: usize, shift: u32) -> u64 {
    let first = seed * JUMPS[slot] % MODULUS;
    first << (2 * shift) ^ step(first) << shift ^ step(step(first))
}

/// A polynomial modulo x⁶⁰⁷ − x³³⁴ − 1. The coefficients of xⁿ give the generator's n-th term as
/// a sum of its first 607.
type Polynomial = [u64; SLOTS];

/// Jumps [`COOKING_DRAWS`] draws ahead, by raising x to that power through repeated squaring.
fn cook() -> [u64; SLOTS] {
    let start: Polynomial = std::array::from_fn(|term| fill(1, slot_fed_by(term), 10));
    let mut power: Polynomial = std::array::from_fn(|degree| u64::from(degree == 0));
    for bit in (0..=COOKING_DRAWS.ilog2()).rev() {
        power = square(&power);
        if COOKING_DRAWS >> bit & 1 == 1 {
            times_x(&mut power);
        }
    }
    let mut cooked = [0; SLOTS];
    for term in 0..SLOTS {
        let products = power.iter().zip(&start).map(|(a, b)| a.wrapping_mul(*b));
        let slot = slot_fed_by((COOKING_DRAWS % SLOTS as u64) as usize + term);
        cooked[slot] = products.fold(0, u64::wrapping_add);
        times_x(&mut power);
    }
    cooked
}

fn times_x(polynomial: &mut Polynomial) {
    polynomial.rotate_right(1);
    polynomial[SLOTS - LAG] = polynomial[SLOTS - LAG].wrapping_add(polynomial[0]);
}

fn square(polynomial: &Polynomial) -> Polynomial {
    let mut wide = [0_u64; 2 * SLOTS];
    for (degree, a) in polynomial.iter().enumerate().filter(|(_, a)| **a != 0) {
        for (sum, b) in wide[degree..].iter_mut().zip(polynomial) {
            *sum = sum.wrapping_add(a.wrapping_mul(*b));
        }
    }
    for degree in (SLOTS..2 * SLOTS).rev() {
        for lag in [LAG, SLOTS] {
            wide[degree - lag] = wide[degree - lag].wrapping_add(wide[degree]);
        }
    }
    std::array::from_fn(|degree| wide[degree])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_derived_table_is_gos() {
        assert_eq!(COOKED[0].cast_signed(), -4_181_792_142_133_755_926);
        assert_eq!(COOKED[606].cast_signed(), 4_152_330_101_494_654_406);
    }

    #[test]
    fn lazy_slots_give_the_same_outputs_as_a_full_state() {
        let mut steps = std::iter::successors(Some(42), |&state| Some(step(state))).skip(21);
        let mut next = || steps.next().unwrap();
        let mut slots = COOKED.map(|cooked| next() << 40 ^ next() << 20 ^ next() ^ cooked);
        let mut lazy = GoRandom::new(42);
        for draw in 0..2000_i32 {
            let [tap, feed] = [606, 333].map(|first| (first - draw).rem_euclid(607) as usize);
            slots[feed] = slots[feed].wrapping_add(slots[tap]);
            assert_eq!(lazy.next(), slots[feed], "draw {draw}");
        }
    }
}
