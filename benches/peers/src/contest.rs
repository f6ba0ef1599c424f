//! Contenders that take short turns, so that a drift in the machine's speed hits them all alike.

use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use crate::report::{Report, Target, heading, table};
use crate::samples::Samples;

const WARM_UP: Duration = Duration::from_millis(200);

pub trait Contender {
    /// Works for about `time`. Returns a figure for each of the contest's columns.
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>>;

    /// Checks that the turns did the work that is claimed for them, and returns the evidence.
    fn verify(&self) -> Result<String> {
        Ok(String::new())
    }
}

impl<F: FnMut(Duration) -> Result<f64>> Contender for F {
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>> {
        Ok(vec![self(time)?])
    }
}

pub struct Contest {
    title: &'static str,
    method: String,
    /// The first is the cost that ratios compare.
    columns: &'static [&'static str],
    entries: Vec<Entry>,
    comparisons: Vec<Comparison>,
}

struct Entry {
    name: String,
    contender: Box<dyn Contender>,
    rounds: Vec<Vec<f64>>,
}

/// Two contenders' figures in one column, combined within each round.
struct Comparison {
    names: [String; 2],
    column: usize,
    operation: Operation,
    target: Target,
}

type Operation = (char, fn(f64, f64) -> f64);
const RATIO: Operation = ('/', |left, right| left / right);
const DIFFERENCE: Operation = ('-', |left, right| left - right);

impl Contest {
    pub fn new(
        title: &'static str,
        method: impl Into<String>,
        columns: &'static [&'static str],
    ) -> Self {
        Self { title, method: method.into(), columns, entries: Vec::new(), comparisons: Vec::new() }
    }

    pub fn enter(&mut self, name: impl Into<String>, contender: impl Contender + 'static) {
        self.entries.push(Entry {
            name: name.into(),
            contender: Box::new(contender),
            rounds: Vec::new(),
        });
    }

    /// Holds one contender's cost, divided by another's, to `target`.
    pub fn ratio(
        &mut self,
        numerator: impl Into<String>,
        denominator: impl Into<String>,
        target: Target,
    ) {
        self.compare([numerator.into(), denominator.into()], 0, RATIO, target);
    }

    /// The same for the figures in another column.
    pub fn ratio_in(&mut self, column: &str, names: [&str; 2], target: Target) {
        let column = self.columns.iter().position(|&name| name == column);
        self.compare(names.map(Into::into), column.expect("it is a column"), RATIO, target);
    }

    /// Holds one contender's cost, less another's, to `target`.
    pub fn difference(&mut self, names: [&str; 2], target: Target) {
        self.compare(names.map(Into::into), 0, DIFFERENCE, target);
    }

    fn compare(&mut self, names: [String; 2], column: usize, operation: Operation, target: Target) {
        self.comparisons.push(Comparison { names, column, operation, target });
    }

    pub fn run(mut self, rounds: u32, turn: Duration, report: &mut Report) -> Result<()> {
        let progress = ProgressBar::new(rounds.into());
        for entry in &mut self.entries {
            entry.turn(WARM_UP)?;
        }
        for round in 0..rounds {
            // There and back, so that nobody always follows the same neighbour.
            let mut order: Vec<_> = self.entries.iter_mut().collect();
            if round % 2 == 1 {
                order.reverse();
            }
            for entry in order {
                let figures = entry.turn(turn)?;
                entry.rounds.push(figures);
            }
            progress.inc(1);
        }
        progress.finish_and_clear();
        self.print_figures()?;
        self.print_comparisons(report)
    }

    pub fn run_alone(
        mut self,
        name: &str,
        time: Duration,
        profile: Option<&Path>,
        call_graph: bool,
    ) -> Result<()> {
        let mut entry = self.entries.swap_remove(self.position(name)?);
        self.entries.clear();
        entry.turn(WARM_UP)?;
        let perf = profile.map(|file| record(file, time, call_graph)).transpose()?;
        let rounds = (0..time.as_secs()).map(|_| entry.turn(Duration::from_secs(1)));
        entry.rounds = rounds.collect::<Result<_>>()?;
        if let Some(mut perf) = perf {
            ensure!(perf.wait()?.success(), "perf failed");
        }
        self.entries.push(entry);
        self.print_figures()
    }

    fn print_figures(&self) -> Result<()> {
        let mut header = [&["Contender"], self.columns, &["Verified"]].concat();
        let mut rows = Vec::new();
        for entry in &self.entries {
            let mut row = vec![format!("`{}`", entry.name)];
            let column = |column| Samples::from_iter(entry.column(column)).to_string();
            row.extend((0..self.columns.len()).map(column));
            row.push(entry.contender.verify().with_context(|| format!("`{}`", entry.name))?);
            rows.push(row);
        }
        if rows.iter().all(|row| row[header.len() - 1].is_empty()) {
            header.pop();
        }
        heading(self.title, &self.method);
        table(&header, &rows);
        Ok(())
    }

    fn print_comparisons(&self, report: &mut Report) -> Result<()> {
        let mut rows = Vec::new();
        for Comparison { names: [left, right], column, operation, target } in &self.comparisons {
            let (sign, combine) = operation;
            let figures = |name| anyhow::Ok(self.entries[self.position(name)?].column(*column));
            let pairs = figures(left)?.zip(figures(right)?);
            let results: Samples = pairs.map(|(left, right)| combine(left, right)).collect();
            let name = format!("`{left}` {sign} `{right}`, {}", self.columns[*column]);
            let verdict = report.judge(&name, results.median(), *target);
            rows.push(vec![name, results.to_string(), target.to_string(), verdict]);
        }
        table(&["Comparison", "Figure", "Target", "Result"], &rows);
        Ok(())
    }

    fn position(&self, name: &str) -> Result<usize> {
        let names: Vec<_> = self.entries.iter().map(|entry| entry.name.as_str()).collect();
        match names.iter().position(|&entered| entered == name) {
            Some(position) => Ok(position),
            None => bail!("there is no contender `{name}`; the group has {}", names.join(", ")),
        }
    }
}

impl Entry {
    fn turn(&mut self, time: Duration) -> Result<Vec<f64>> {
        self.contender.turn(time).with_context(|| format!("`{}`", self.name))
    }

    fn column(&self, column: usize) -> impl Iterator<Item = f64> {
        self.rounds.iter().map(move |figures| figures[column])
    }
}

/// Attaches perf to this process for `time`.
fn record(file: &Path, time: Duration, call_graph: bool) -> Result<Child> {
    let mut perf = Command::new("perf");
    perf.args(["record", "--pid", &std::process::id().to_string(), "--output"]).arg(file);
    if call_graph {
        perf.args(["--call-graph", "dwarf", "--freq", "499"]);
    }
    perf.args(["--", "sleep", &time.as_secs().to_string()]);
    perf.spawn().context("cannot start perf")
}
