//! Checking every invariant in the worlds of a range of seeds.

use std::collections::BTreeMap;
use std::env::{self, VarError};
use std::io::{Write, stderr};
use std::num::NonZero;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Instant;
use std::{panic, thread};

use crate::invariants::{self, safety};
use crate::report::Report;
use crate::run::Run;
use crate::world::draw;

const DEFAULT_SEEDS: Range<u64> = 0..16;
/// How many failing worlds are shown in full.
const TIMELINES: usize = 3;
/// How many failing seeds the summary names for each invariant.
const EXAMPLES: usize = 32;

#[derive(Default)]
struct Findings {
    /// Reasons, by invariant and seed.
    failures: BTreeMap<&'static str, BTreeMap<u64, String>>,
    /// Those of the lowest failing seeds.
    timelines: BTreeMap<u64, String>,
    excused_late_copies: usize,
}

#[test]
fn every_world_keeps_the_invariants() {
    let seeds = match env::var("SIM_SEEDS") {
        Err(VarError::NotPresent) => DEFAULT_SEEDS,
        text => text.as_deref().ok().and_then(parse).unwrap_or_else(|| {
            let text = env::var_os("SIM_SEEDS").unwrap_or_default();
            panic!(
                "SIM_SEEDS is {text:?}: give one seed, or a range that has one, as in 5000..6000"
            )
        }),
    };
    let started = Instant::now();
    let (remaining, findings) = (Mutex::new(seeds.clone()), Mutex::default());
    let next = || remaining.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| std::iter::from_fn(next).for_each(|seed| examine(seed, &findings)));
        }
    });

    let findings: Findings = findings.into_inner().unwrap();
    findings.timelines.values().for_each(|timeline| println!("{timeline}"));
    let summary = format!("seeds {seeds:?} in {:.1?}\n{}", started.elapsed(), findings.summary());
    assert!(findings.failures.is_empty(), "{summary}");
    // Written directly, since the harness hides what a test prints if it passes.
    write!(stderr(), "{summary}").unwrap();
}

fn parse(text: &str) -> Option<Range<u64>> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let seeds = match text.split_once("..") {
        Some((start, end)) => number(start)?..number(end)?,
        None => number(text)?..number(text)?.checked_add(1)?,
    };
    (!seeds.is_empty()).then_some(seeds)
}

fn examine(seed: u64, findings: &Mutex<Findings>) {
    let outcome = panic::catch_unwind(|| {
        let run = Run::of_library(&draw(seed));
        let broken = |invariant: &invariants::Invariant| {
            Some((invariant.name, (invariant.check)(&run).err()?))
        };
        let violations: Vec<_> = invariants::ALL.iter().filter_map(broken).collect();
        (run, violations)
    });
    let mut findings = findings.lock().unwrap();
    let Ok((run, violations)) = outcome else {
        let reason = "run it alone for the message".to_owned();
        findings.failures.entry("panics").or_default().insert(seed, reason);
        return;
    };
    findings.excused_late_copies += safety::excused_late_copies(&run);

    let mut heading = String::new();
    for (name, violation) in &violations {
        heading += &format!("seed {seed} breaks invariant {name}: {}\n", violation.reason);
        findings.failures.entry(name).or_default().insert(seed, violation.reason.clone());
    }
    if !violations.is_empty() && findings.timelines.range(..seed).count() < TIMELINES {
        let report =
            Report { run: &run, violations: violations.iter().map(|(_, it)| it).collect() };
        findings.timelines.insert(seed, format!("{heading}{report}"));
        if findings.timelines.len() > TIMELINES {
            findings.timelines.pop_last();
        }
    }
}

impl Findings {
    fn summary(&self) -> String {
        let mut text = String::new();
        for (name, failures) in &self.failures {
            text += &format!("{name}: {} failing\n", failures.len());
            for (seed, reason) in failures.iter().take(EXAMPLES) {
                text += &format!("  seed {seed}: {reason}\n");
            }
        }
        text + &format!(
            "late copies excused by a broken connection: {}\n",
            self.excused_late_copies
        )
    }
}

#[test]
fn a_range_is_read_or_refused() {
    assert_eq!(parse("5000..6000"), Some(5000..6000));
    assert_eq!(parse("7"), Some(7..8));
    for malformed in ["", "..", "5..", "5..5", "6..5", "5-6", "5..=6", "-1", "all"] {
        assert_eq!(parse(malformed), None, "{malformed}");
    }
}
