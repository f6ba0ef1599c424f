//! Markdown tables, and the tally of targets.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
    /// The figure is given for information.
    None,
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(limit) => write!(f, "at least {limit}"),
            Self::AtMost(limit) => write!(f, "at most {limit}"),
            Self::Under(limit) => write!(f, "under {limit}"),
            Self::None => Ok(()),
        }
    }
}

#[derive(Default)]
pub struct Report {
    met: usize,
    missed: Vec<String>,
}

impl Report {
    /// Holds `value` to `target`, and returns the verdict for a table.
    pub fn judge(&mut self, what: &str, value: f64, target: Target) -> String {
        let is_met = match target {
            Target::AtLeast(limit) => value >= limit,
            Target::AtMost(limit) => value <= limit,
            Target::Under(limit) => value < limit,
            Target::None => return String::new(),
        };
        self.record((!is_met).then(|| format!("{what} is {value:.3}, not {target}")))
    }

    /// Counts a target that was judged elsewhere, and returns the verdict for a table.
    pub fn record(&mut self, miss: Option<String>) -> String {
        let verdict = if miss.is_some() { "**missed**" } else { "met" };
        self.met += usize::from(miss.is_none());
        self.missed.extend(miss);
        verdict.to_owned()
    }

    /// Prints the last line, and says whether every target was met.
    pub fn conclude(self) -> bool {
        let (missed, all) = (self.missed.len(), self.met + self.missed.len());
        match (missed, all) {
            (_, 0) => println!("These groups have no targets."),
            (0, _) => println!("Met {all} of {all} targets."),
            _ => println!("Missed {missed} of {all} targets: {}.", self.missed.join("; ")),
        }
        missed == 0
    }
}

pub fn heading(title: &str, method: &str) {
    println!("## {title}\n\n{method}\n");
}

/// Prints a table, padded so that it reads well in a terminal too.
pub fn table(header: &[&str], rows: &[Vec<String>]) {
    let width = |column: usize| {
        let cells = rows.iter().map(|row| row[column].chars().count());
        cells.fold(header[column].chars().count(), usize::max)
    };
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    let print = |cells: &[String]| {
        cells.iter().zip(&widths).for_each(|(cell, width)| print!("| {cell:width$} "));
        println!("|");
    };
    print(&Vec::from_iter(header.iter().map(|&name| name.to_owned())));
    print(&Vec::from_iter(widths.iter().map(|&width| "-".repeat(width))));
    rows.iter().for_each(|row| print(row));
    println!();
}
