//! One SVG chart per scenario.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

use crate::run::FROZEN_POD;
use crate::scenario::{Comparison, Scenario};
use crate::trace::{SAMPLES_PER_SECOND, Sample, Trace, relative_to_mean};

type Line = Vec<(f64, f64)>;

const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 90, 181),
    RGBColor(220, 50, 32),
    RGBColor(230, 159, 0),
    RGBColor(130, 130, 130),
    RGBColor(0, 158, 115),
];

struct Chart {
    file: &'static str,
    x: &'static str,
    y: &'static str,
    line: fn(&Trace) -> Line,
}

fn chart(scenario: Scenario) -> Option<Chart> {
    let misses = |file| Chart {
        file,
        x: "seconds since the scale-up",
        y: "cache misses, %",
        line: |run| over_time(run, Sample::miss_percent),
    };
    Some(match scenario {
        Scenario::ScaleUp => misses("scale-up.svg"),
        Scenario::FadeDraw => misses("fade-draw.svg"),
        Scenario::HotKey => Chart {
            file: "hot-key.svg",
            x: "pods, busiest first",
            y: "load, × mean",
            line: |run| {
                let loads = relative_to_mean(&run.after_event().work);
                (1..).map(f64::from).zip(loads).collect()
            },
        },
        Scenario::Freeze => Chart {
            file: "freeze.svg",
            x: "seconds since the freeze began",
            y: "requests to the frozen pod, %",
            line: |run| over_time(run, |sample| sample.percent(sample.by_pod[FROZEN_POD])),
        },
        Scenario::Zones => Chart {
            file: "zones.svg",
            x: "seconds since the scale-up",
            y: "requests that stay in their zone, %",
            line: |run| over_time(run, Sample::local_percent),
        },
        Scenario::EvenLoad => return None,
    })
}

fn over_time(run: &Trace, measure: fn(&Sample) -> f64) -> Line {
    let middle = |index: u32| (f64::from(index) + 0.5) / f64::from(SAMPLES_PER_SECOND);
    let times = (0..).map(|index| middle(index) - f64::from(run.event));
    times.zip(run.samples.iter().map(measure)).collect()
}

pub fn draw(comparison: &Comparison, directory: &Path) -> Result<(), Box<dyn Error>> {
    let Some(chart) = chart(comparison.scenario) else {
        return Ok(());
    };
    let runs = &comparison.runs;
    let lines: Vec<_> = runs.iter().map(|(_, run)| (chart.line)(run)).collect();
    let (mut left, mut right, mut top) = (0.0f64, 0.0f64, 0.0f64);
    for &(x, y) in lines.iter().flatten() {
        (left, right, top) = (left.min(x), right.max(x), top.max(y));
    }

    let path = directory.join(chart.file);
    let canvas = SVGBackend::new(&path, (720, 360)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut axes = ChartBuilder::on(&canvas)
        .caption(comparison.scenario.title(), ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(50)
        .build_cartesian_2d(left..right, 0.0..top * 1.05)?;
    axes.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style(("sans-serif", 14))
        .x_desc(chart.x)
        .y_desc(chart.y)
        .draw()?;
    for (((contender, _), line), colour) in runs.iter().zip(lines).zip(COLOURS) {
        let style = colour.stroke_width(2);
        axes.draw_series(LineSeries::new(line, style))?
            .label(contender.name())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    axes.configure_series_labels()
        .position(SeriesLabelPosition::MiddleRight)
        .label_font(("sans-serif", 14))
        .background_style(WHITE.mix(0.85))
        .draw()?;
    Ok(canvas.present()?)
}
