//! The fault comparison as bars: a row for each fault, a panel for failures and one for latency.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::comparison::{Comparison, millis};
use super::scenario::{Measurement, NODES, PATIENCE, READS_PER_SECOND};
use crate::samples::figure;

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 960;
const TOP: i32 = 96;
const ROW: i32 = 36;
const BAR: i32 = 13;
const PANEL: i32 = 300;
const INK: RGBColor = RGBColor(40, 40, 40);
const GRID: RGBColor = RGBColor(225, 225, 225);
/// Blue and orange stay apart with the common kinds of colour blindness.
const CLIENTS: [(&str, RGBColor); 2] =
    [("alternator-lb", RGBColor(0, 114, 178)), ("alternator-client 1.0.1", RGBColor(230, 159, 0))];

struct Panel {
    title: &'static str,
    left: i32,
    ticks: &'static [f64],
    /// From a value to its share of the panel's width.
    scale: fn(f64) -> f64,
    /// A bar's value and label.
    bar: fn(&Measurement) -> (f64, String),
}

const PANELS: [Panel; 2] = [
    Panel {
        title: "Failed reads, %",
        left: 200,
        ticks: &[0.0, 25.0, 50.0, 75.0, 100.0],
        scale: |percent| percent / 100.0,
        bar: |seen| {
            let percent = 100.0 * seen.failed as f64 / seen.reads as f64;
            (percent, if seen.failed == 0 { "0".to_owned() } else { figure(percent) })
        },
    },
    Panel {
        title: "p99 latency, ms, logarithmic",
        left: 580,
        ticks: &[0.1, 1.0, 10.0, 100.0, 1000.0, 10_000.0],
        scale: |millis| (millis.log10() + 1.0) / 5.0,
        bar: |seen| {
            let gave_up = seen.p99 >= PATIENCE;
            let p99 = millis(seen.p99.min(PATIENCE));
            (p99, format!("{}{}", if gave_up { "over " } else { "" }, figure(p99)))
        },
    },
];

pub fn draw(comparisons: &[Comparison], file: &Path) -> Result<()> {
    let bottom = TOP + ROW * comparisons.len() as i32;
    let canvas = SVGBackend::new(file, (WIDTH, bottom as u32 + 32)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let title = format!(
        "{READS_PER_SECOND} reads a second over {NODES} nodes, from the moment of the fault"
    );
    write(&canvas, &title, (PANELS[0].left, 22), 20, HPos::Left)?;
    for ((name, colour), left) in CLIENTS.into_iter().zip([PANELS[0].left, PANELS[0].left + 140]) {
        canvas.draw(&Rectangle::new([(left, 44), (left + BAR, 44 + BAR)], colour.filled()))?;
        write(&canvas, name, (left + BAR + 6, 44 + BAR / 2), 16, HPos::Left)?;
    }
    for (row, comparison) in (0..).zip(comparisons) {
        let middle = TOP + row * ROW + ROW / 2;
        write(
            &canvas,
            &comparison.scenario.name(),
            (PANELS[0].left - 12, middle),
            16,
            HPos::Right,
        )?;
    }
    PANELS.iter().try_for_each(|panel| panel.draw(&canvas, comparisons, bottom))?;
    Ok(canvas.present()?)
}

impl Panel {
    fn draw(&self, canvas: &Canvas<'_>, comparisons: &[Comparison], bottom: i32) -> Result<()> {
        let x = |value| self.left + ((self.scale)(value).clamp(0.0, 1.0) * f64::from(PANEL)) as i32;
        write(canvas, self.title, (self.left, TOP - 14), 17, HPos::Left)?;
        for &tick in self.ticks {
            canvas.draw(&PathElement::new([(x(tick), TOP), (x(tick), bottom)], GRID))?;
            write(canvas, &tick.to_string(), (x(tick), bottom + 12), 14, HPos::Center)?;
        }
        for (row, Comparison { ours, official, .. }) in (0..).zip(comparisons) {
            let middle = TOP + row * ROW + ROW / 2;
            let bars = [(ours, middle - BAR), (official, middle + 1)];
            for ((seen, top), (_, colour)) in bars.into_iter().zip(CLIENTS) {
                let (value, label) = (self.bar)(seen);
                let end = x(value).max(self.left + 1);
                canvas
                    .draw(&Rectangle::new([(self.left, top), (end, top + BAR)], colour.filled()))?;
                write(canvas, &label, (end + 5, top + BAR / 2), 14, HPos::Left)?;
            }
        }
        Ok(())
    }
}

fn write(canvas: &Canvas<'_>, text: &str, at: (i32, i32), size: u32, side: HPos) -> Result<()> {
    let style = ("sans-serif", size).into_font().color(&INK).pos(Pos::new(side, VPos::Center));
    Ok(canvas.draw_text(text, &style, at)?)
}
