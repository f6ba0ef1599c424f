//! The figures of each scenario, their targets, and the table that shows them.

use std::fmt;

use crate::client::{Contender, FADE_SECONDS};
use crate::run::FROZEN_POD;
use crate::scenario::{Comparison, Scenario};
use crate::trace::{Sample, Trace, relative_to_mean};

#[derive(Clone, Copy)]
enum Target {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

impl Target {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::Under(limit) => value < limit,
            Self::AtLeast(limit) => value >= limit,
        }
    }

    fn describe(self, decimals: usize) -> String {
        match self {
            Self::AtMost(limit) => format!("≤ {limit:.decimals$}"),
            Self::Under(limit) => format!("< {limit:.decimals$}"),
            Self::AtLeast(limit) => format!("≥ {limit:.decimals$}"),
        }
    }
}

struct Row {
    name: &'static str,
    decimals: usize,
    values: Vec<f64>,
    /// What the first value has to meet.
    target: Option<Target>,
}

impl Row {
    fn target(mut self, target: Target) -> Self {
        self.target = Some(target);
        self
    }

    fn is_missed(&self) -> bool {
        self.target.is_some_and(|target| !target.is_met_by(self.values[0]))
    }

    fn cells(&self) -> Vec<String> {
        let decimals = self.decimals;
        let verdict = if self.is_missed() { "MISSED" } else { "met" };
        let target = |target: Target| format!("{}: {verdict}", target.describe(decimals));
        let values = self.values.iter().map(|value| format!("{value:.decimals$}"));
        [self.name.to_owned()]
            .into_iter()
            .chain(values)
            .chain([self.target.map(target).unwrap_or_default()])
            .collect()
    }
}

pub struct Report<'a> {
    comparison: &'a Comparison,
    rows: Vec<Row>,
}

impl<'a> Report<'a> {
    pub fn new(comparison: &'a Comparison) -> Self {
        let rows = rows(comparison);
        Self { comparison, rows }
    }

    pub fn missed_targets(&self) -> usize {
        self.rows.iter().filter(|row| row.is_missed()).count()
    }
}

fn rows(comparison: &Comparison) -> Vec<Row> {
    let runs = &comparison.runs;
    let row = |name, decimals, measure: fn(&Trace) -> f64| Row {
        name,
        decimals,
        values: runs.iter().map(|(_, trace)| measure(trace)).collect(),
        target: None,
    };
    let rise = || row("Peak rise in misses, points", 2, peak_rise_in_misses);
    let misses = || row("Misses, %", 1, |run| run.after_event().miss_percent());
    let strays = || {
        row("Requests to a new pod for another's key", 0, |run| {
            run.during(run.event..run.event + FADE_SECONDS).strays as f64
        })
    };
    match comparison.scenario {
        Scenario::ScaleUp => {
            let unfaded = runs
                .iter()
                .find(|(contender, _)| *contender == Contender::OursWithoutFadeIn)
                .map_or(f64::NAN, |(_, trace)| peak_rise_in_misses(trace));
            vec![
                row("Misses before, %", 1, misses_before),
                rise().target(Target::AtMost(unfaded / 4.0)),
                strays().target(Target::AtMost(0.0)),
            ]
        }
        Scenario::HotKey => vec![
            row("Busiest pod's load, × mean", 2, |run| {
                run.peak(|second| relative_to_mean(&second.work)[0])
            })
            .target(Target::AtMost(1.35)),
            row("Most requests at one pod, × mean", 2, |run| {
                run.peak(|second| relative_to_mean(&second.by_pod)[0])
            }),
            misses(),
            row("Timeouts, %", 2, |run| percent(run, |all| all.timeouts)),
        ],
        Scenario::EvenLoad => vec![
            row("Requests at their owner, %", 1, |run| percent(run, |all| all.at_owner))
                .target(Target::AtLeast(95.0)),
            row("Median hops", 0, |run| run.after_event().hops_percentile(50.0))
                .target(Target::AtMost(0.0)),
            row("99th percentile of hops", 0, |run| run.after_event().hops_percentile(99.0)),
            misses(),
        ],
        Scenario::Freeze => vec![
            row("Requests that reach it, %", 3, |run| percent(run, |all| all.by_pod[FROZEN_POD]))
                .target(Target::Under(0.1)),
        ],
        Scenario::Zones => vec![
            row("Local at the end, %", 1, |run| run.second(run.end() - 1).local_percent())
                .target(Target::AtLeast(90.0)),
            row("Largest fall in the local share, points", 2, largest_fall)
                .target(Target::AtMost(1.0)),
            row("Misses at the end, %", 1, |run| run.second(run.end() - 1).miss_percent()),
        ],
        Scenario::FadeDraw => vec![
            rise(),
            row("Misses over the whole run, %", 2, |run| run.after_event().miss_percent()),
            strays(),
        ],
    }
}

fn percent(run: &Trace, count: fn(&Sample) -> u64) -> f64 {
    let all = run.after_event();
    all.percent(count(&all))
}

fn misses_before(run: &Trace) -> f64 {
    run.second(run.event - 1).miss_percent()
}

fn peak_rise_in_misses(run: &Trace) -> f64 {
    run.peak(Sample::miss_percent) - misses_before(run)
}

/// How far the local share ever drops below its highest value so far.
fn largest_fall(run: &Trace) -> f64 {
    let (mut highest, mut fall) = (0.0f64, 0.0f64);
    for share in run.samples.iter().map(Sample::local_percent) {
        highest = highest.max(share);
        fall = fall.max(highest - share);
    }
    fall
}

/// A Markdown table.
impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Comparison { scenario, runs } = self.comparison;
        let header = [scenario.title()]
            .into_iter()
            .chain(runs.iter().map(|(contender, _)| contender.name()))
            .chain(["target"]);
        let mut lines = vec![header.map(str::to_owned).collect::<Vec<_>>()];
        lines.extend(self.rows.iter().map(Row::cells));
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
        let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
        lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
        for line in lines {
            for (cell, &width) in line.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}
