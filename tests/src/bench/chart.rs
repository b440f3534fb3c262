//! The results as SVG: a bar for each ratio, and curves for the long runs.

use super::report::{Goal, Moment, Report};
use super::spread::{Spread, number};
use crate::chart::{Chart, Scale, Series};

const WIDTH: f64 = 900.0;
const TOP: f64 = 30.0;
const ROW: f64 = 26.0;
const BARS_LEFT: f64 = 400.0;
const BARS_WIDTH: f64 = 420.0;
const INK: &str = "#1f2328";
const GRID: &str = "#dddddd";
const BLUE: &str = "#0072b2";
const ORANGE: &str = "#d55e00";

/// Nothing, if there was no long run.
pub fn long_runs(reports: &[Report]) -> Option<String> {
    let ends = reports.iter().filter_map(|report| Some(report.timeline.last()?.seconds));
    let mut chart = Chart::new("A long run at full load", ends.reduce(f64::max)?);
    let series = |measure: fn(&Moment) -> f64| -> Vec<Series> {
        let runs = reports.iter().filter(|report| !report.timeline.is_empty());
        let points =
            |run: &Report| run.timeline.iter().map(|at| (at.seconds, measure(at))).collect();
        runs.map(|run| Series { name: run.name.clone(), points: points(run) }).collect()
    };
    chart.lines("Cycles a second", Scale::Linear, &series(|at| at.rate));
    chart.lines("Tables, in MB", Scale::Linear, &series(|at| at.megabytes));
    Some(chart.svg("seconds"))
}

/// Nothing, if no figure is a ratio.
pub fn ratios(reports: &[Report]) -> Option<String> {
    let goals = reports.iter().flat_map(|report| &report.goals);
    let ratios: Vec<_> = goals.filter_map(|goal| Some((goal, goal.ratio?))).collect();
    if ratios.is_empty() {
        return None;
    }
    let mut canvas = Canvas::default();
    let height = canvas.bars(&ratios);
    Some(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" \
         font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        canvas.0.join("\n")
    ))
}

type Point = (f64, f64);

/// SVG elements.
#[derive(Default)]
struct Canvas(Vec<String>);

impl Canvas {
    /// Bars grow from 1× on a logarithmic scale, so a loss points left. Gives the height used.
    fn bars(&mut self, ratios: &[(&Goal, Spread)]) -> f64 {
        let ends = ratios.iter().flat_map(|(_, ratio)| [ratio.low, ratio.high]);
        let ends = Spread::of(ends.chain([0.5, 2.0]).map(f64::log2));
        let (least, most) = (ends.low.floor(), ends.high.ceil());
        let x = |ratio: f64| BARS_LEFT + (ratio.log2() - least) / (most - least) * BARS_WIDTH;
        let heading = "Rate as a multiple of replicated etcd's, or of an undisturbed database's. \
                       Whiskers span the repeats.";
        self.text((20.0, TOP), "start", INK, heading);
        let bottom = TOP + 20.0 + ROW * ratios.len() as f64;
        for power in least as i32..=most as i32 {
            let tick = 2f64.powi(power);
            let colour = if power == 0 { INK } else { GRID };
            self.line(&[(x(tick), TOP + 14.0), (x(tick), bottom)], colour, 1.0);
            self.text((x(tick), bottom + 16.0), "middle", INK, &format!("{tick}×"));
        }
        for (row, (goal, ratio)) in ratios.iter().enumerate() {
            let y = TOP + 34.0 + ROW * row as f64;
            let colour = if ratio.median >= 1.0 { BLUE } else { ORANGE };
            self.text((BARS_LEFT - 12.0, y + 4.0), "end", INK, &goal.what);
            self.line(&[(x(1.0), y), (x(ratio.median), y)], colour, 12.0);
            self.line(&[(x(ratio.low), y), (x(ratio.high), y)], INK, 1.5);
            self.text((WIDTH - 20.0, y + 4.0), "end", colour, &(number(ratio.median) + "×"));
        }
        bottom + 30.0
    }

    fn line(&mut self, points: &[Point], colour: &str, width: f64) {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        self.0.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#,
            points.join(" ")
        ));
    }

    fn text(&mut self, (x, y): Point, anchor: &str, colour: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        self.0.push(format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
        ));
    }
}
