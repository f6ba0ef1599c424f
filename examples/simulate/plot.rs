//! SVG charts: the rings side by side, and the course of each event.

use std::error::Error;
use std::ops::Range;
use std::path::Path;

use plotters::prelude::*;

use crate::comparison::Comparison;
use crate::plan::AFFECTED_POD;
use crate::scenario::Scenario;
use crate::trace::{SAMPLES_PER_SECOND, Sample, Trace};

type Points = Vec<(f64, f64)>;

const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 90, 181),
    RGBColor(220, 50, 32),
    RGBColor(230, 159, 0),
    RGBColor(130, 130, 130),
    RGBColor(0, 158, 115),
];

struct Chart {
    file: &'static str,
    title: &'static str,
    x: &'static str,
    y: &'static str,
    /// With its contender's name.
    series: Vec<(&'static str, Points)>,
    is_joined: bool,
}

pub fn draw(comparisons: &[Comparison], directory: &Path) -> Result<(), Box<dyn Error>> {
    let mut charts = comparisons.iter().filter_map(course).chain(rings(comparisons));
    charts.try_for_each(|chart| chart.draw(directory))
}

/// A dot for each ring in each case with uneven keys.
fn rings(comparisons: &[Comparison]) -> Option<Chart> {
    let uneven =
        comparisons.iter().filter(|it| matches!(it.scenario, Scenario::Zipf | Scenario::HotKey));
    let contenders = uneven.clone().next()?.scenario.contenders();
    let dots = |column: usize| {
        let dot = |(_, runs): &(_, Vec<Trace>)| {
            let (own, plain) = (runs[column].after_event(), runs[1].after_event());
            (own.miss_percent() - plain.miss_percent(), own.busiest())
        };
        (contenders[column].name(), uneven.clone().flat_map(|it| &it.cases).map(dot).collect())
    };
    Some(Chart {
        file: "rings.svg",
        title: "Zipf keys, and one key with a quarter of the requests",
        x: "misses, in points above the plain ring's",
        y: "busiest pod's work, × mean",
        series: (0..contenders.len()).map(dots).collect(),
        is_joined: false,
    })
}

fn course(Comparison { scenario, cases }: &Comparison) -> Option<Chart> {
    let (scale_up, misses) = ("seconds since the scale-up", "cache misses, %");
    let (file, x, y, measure): (_, _, _, fn(&Sample) -> f64) = match scenario {
        Scenario::ScaleUp => ("scale-up.svg", scale_up, misses, Sample::miss_percent),
        Scenario::FadeDraw => ("fade-draw.svg", scale_up, misses, Sample::miss_percent),
        Scenario::Zones => {
            ("zones.svg", scale_up, "requests that stay in their zone, %", Sample::local_percent)
        }
        Scenario::Freeze => (
            "freeze.svg",
            "seconds since the freeze began",
            "requests to the frozen pod, %",
            |sample| sample.percent(sample.by_pod[AFFECTED_POD]),
        ),
        _ => return None,
    };
    let line = |run: &Trace| {
        let middle = |index: u32| (f64::from(index) + 0.5) / f64::from(SAMPLES_PER_SECOND);
        let times = (0..).map(|index| middle(index) - f64::from(run.event));
        times.zip(run.samples.iter().map(measure)).collect()
    };
    let names = scenario.contenders().iter().map(|contender| contender.name());
    let series = names.zip(cases.first()?.1.iter().map(line)).collect();
    Some(Chart { file, title: scenario.title(), x, y, series, is_joined: true })
}

impl Chart {
    fn range(&self, coordinate: fn(&(f64, f64)) -> f64) -> Range<f64> {
        let values = self.series.iter().flat_map(|(_, points)| points).map(coordinate);
        let (least, most) = (values.clone().fold(0.0, f64::min), values.fold(0.0, f64::max));
        least..most * 1.05
    }

    fn draw(self, directory: &Path) -> Result<(), Box<dyn Error>> {
        let path = directory.join(self.file);
        let canvas = SVGBackend::new(&path, (720, 360)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut axes = ChartBuilder::on(&canvas)
            .caption(self.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(50)
            .build_cartesian_2d(self.range(|point| point.0), self.range(|point| point.1))?;
        axes.configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 14))
            .x_desc(self.x)
            .y_desc(self.y)
            .draw()?;
        for ((name, points), colour) in self.series.into_iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let series = if self.is_joined {
                axes.draw_series(LineSeries::new(points, style))?
            } else {
                axes.draw_series(points.into_iter().map(|at| Circle::new(at, 4, style)))?
            };
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        axes.configure_series_labels()
            .position(SeriesLabelPosition::MiddleRight)
            .label_font(("sans-serif", 14))
            .background_style(WHITE.mix(0.85))
            .draw()?;
        Ok(canvas.present()?)
    }
}
