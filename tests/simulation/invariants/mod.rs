//! What must hold in every world. `docs/simulation.md` states each with its numbers.

pub mod baseline;
mod comparison;
pub mod membership;
pub mod reads;
pub mod recovery;
pub mod restraint;
pub mod safety;

use crate::run::Run;
use crate::verdict::{Verdict, violation};

pub struct Invariant {
    pub name: &'static str,
    pub check: fn(&Run) -> Verdict,
}

pub const ALL: [Invariant; 9] = [
    Invariant { name: "1 writes apply once", check: safety::writes_apply_once },
    Invariant { name: "2 may_have_run is true", check: safety::may_have_run_is_true },
    Invariant { name: "3 deadlines hold", check: safety::deadlines_hold },
    Invariant { name: "4 one cluster", check: membership::stays_with_its_cluster },
    Invariant { name: "5 restraint", check: restraint::shows_restraint },
    Invariant { name: "6 no worse than round-robin", check: baseline::does_no_harm },
    Invariant { name: "7 reads survive", check: reads::reads_survive_known_faults },
    Invariant { name: "8 recovery", check: recovery::recovers },
    Invariant { name: "9 determinism", check: is_deterministic },
];

/// One seed in this many runs twice. A source of real randomness shows in most worlds.
const RERUN_EVERY: u64 = 8;

fn is_deterministic(run: &Run) -> Verdict {
    if !run.world.seed.is_multiple_of(RERUN_EVERY) {
        return Ok(());
    }
    let (first, second) = (&run.trace, Run::of_library(&run.world).trace);
    if *first == second {
        return Ok(());
    }
    violation(match first.attempts.iter().zip(&second.attempts).find(|(a, b)| a != b) {
        Some((attempt, _)) => format!("a second run differs by {:?}", attempt.sent),
        None => "a second run differs, though not in its attempts".to_owned(),
    })
}
