//! A table of figures, with the targets that they meet or miss.

use std::fmt;

use crate::scenario::Scenario;

#[derive(Clone, Copy)]
pub enum Target {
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

/// One figure of each contender, with its target if it has one.
pub struct Row {
    name: String,
    decimals: usize,
    values: Vec<(f64, Option<Target>)>,
}

impl Row {
    pub fn new(name: String, decimals: usize, values: Vec<f64>) -> Self {
        Self { name, decimals, values: values.into_iter().map(|value| (value, None)).collect() }
    }

    pub fn target(mut self, column: usize, target: Target) -> Self {
        self.values[column].1 = Some(target);
        self
    }

    fn cells(&self) -> Vec<String> {
        let decimals = self.decimals;
        let cell = |&(value, target): &(f64, Option<Target>)| match target {
            None => format!("{value:.decimals$}"),
            Some(target) => {
                let verdict = if target.is_met_by(value) { "" } else { ": MISSED" };
                format!("{value:.decimals$} ({}{verdict})", target.describe(decimals))
            }
        };
        [self.name.clone()].into_iter().chain(self.values.iter().map(cell)).collect()
    }
}

pub struct Report {
    pub scenario: Scenario,
    pub rows: Vec<Row>,
}

impl Report {
    pub fn missed_targets(&self) -> usize {
        let values = self.rows.iter().flat_map(|row| &row.values);
        values.filter(|(value, target)| target.is_some_and(|it| !it.is_met_by(*value))).count()
    }
}

/// A Markdown table. Targets are in brackets.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let contenders = self.scenario.contenders().iter().map(|contender| contender.name());
        let header = [self.scenario.title()].into_iter().chain(contenders);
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
