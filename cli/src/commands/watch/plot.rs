//! The chosen buffer's past, as lines over time.

use ratatui::Frame;
use ratatui::layout::{Alignment, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Block, Borders, Chart, Dataset, GraphType};

use super::board::Board;
use super::reading::{PERCENTILES, Reading};
use crate::output::show;

/// The title, the time axis and its labels.
const MARGIN_ROWS: u16 = 3;

struct Curve<'a> {
    name: &'static str,
    colour: Color,
    /// Curves differ in their marks too, for terminals and readers without colour.
    marker: Marker,
    value: &'a dyn Fn(&Reading) -> Option<f64>,
}

fn curve<'a>(
    name: &'static str,
    colour: Color,
    marker: Marker,
    value: &'a dyn Fn(&Reading) -> Option<f64>,
) -> Curve<'a> {
    Curve { name, colour, marker, value }
}

pub fn latency(frame: &mut Frame<'_>, area: Rect, board: &Board) {
    let percentile = board.percentile;
    let predicted = |reading: &Reading| reading.latencies(percentile)[0];
    let observed = |reading: &Reading| reading.latencies(percentile)[1];
    // A distant target would flatten the curves.
    let highest = board.past().flat_map(|p| [predicted(&p.reading), observed(&p.reading)]);
    let reach = 4.0 * highest.flatten().fold(0.0, f64::max);
    let target = |reading: &Reading| reading.target_s.filter(|target| *target <= reach);
    let curves = [
        curve("target", Color::Red, Marker::Custom('-'), &target),
        curve("predicted", Color::Yellow, Marker::Custom('+'), &predicted),
        curve("observed", Color::Cyan, Marker::Braille, &observed),
    ];
    let title = format!("system time {}", PERCENTILES[percentile]);
    draw(frame, area, board, &title, &curves, show::seconds);
}

pub fn rates(frame: &mut Frame<'_>, area: Rect, board: &Board) {
    let curves = [
        curve("lost", Color::Red, Marker::Custom('x'), &|r| r.lost_per_s.filter(|r| *r > 0.0)),
        curve("demand", Color::Yellow, Marker::Custom('+'), &|r| r.demand_per_s),
        curve("done", Color::Cyan, Marker::Braille, &|r| r.throughput_per_s),
    ];
    draw(frame, area, board, "items/s", &curves, show::number);
}

pub fn depth(frame: &mut Frame<'_>, area: Rect, board: &Board) {
    let waiting = |reading: &Reading| reading.waiting.map(|items| items as f64);
    let curves = [curve("waiting", Color::Cyan, Marker::Braille, &waiting)];
    draw(frame, area, board, "depth", &curves, |items| format!("{items}"));
}

/// The unbroken stretches of a curve, against seconds before now.
fn stretches(board: &Board, curve: &Curve<'_>) -> Vec<Vec<(f64, f64)>> {
    let mut stretches = Vec::<Vec<_>>::new();
    let mut is_broken = true;
    for point in board.past() {
        let value = (curve.value)(&point.reading).filter(|value| (0.0..1e15).contains(value));
        if let Some(value) = value {
            if is_broken || point.after_gap {
                stretches.push(Vec::new());
            }
            stretches.last_mut().into_iter().for_each(|s| s.push((point.at - board.now, value)));
        }
        is_broken = value.is_none();
    }
    stretches
}

/// The least round number, with a round half, that is at least `highest`.
fn ceiling(highest: f64) -> f64 {
    if highest < 1e-9 {
        return 1.0;
    }
    let decade = 10f64.powf(highest.log10().floor());
    let mut tops = [1.0, 2.0, 3.0, 4.0, 6.0, 8.0].map(|step| step * decade).into_iter();
    tops.find(|top| *top >= highest).unwrap_or(10.0 * decade)
}

/// The chart rounds a character to a row otherwise than a dot. This puts it in the dot's row, so
/// that equal values meet.
fn snap(value: f64, top: f64, rows: f64) -> f64 {
    let dot = (value / top * (4.0 * rows - 1.0)).round();
    (dot / 4.0).floor() / (rows - 1.0) * top
}

fn draw(
    frame: &mut Frame<'_>,
    area: Rect,
    board: &Board,
    title: &str,
    curves: &[Curve<'_>],
    label: fn(f64) -> String,
) {
    let mut lines: Vec<_> = curves.iter().map(|curve| (curve, stretches(board, curve))).collect();
    let mut legend = vec![Span::raw(format!("{title} ")).bold()];
    for (curve, _) in lines.iter().rev().filter(|(_, stretches)| !stretches.is_empty()) {
        let mark = if let Marker::Custom(mark) = curve.marker { mark } else { '⠒' };
        legend.push(format!(" {mark}{mark} {} ", curve.name).fg(curve.colour));
    }
    let points = lines.iter().flat_map(|(_, stretches)| stretches).flatten();
    let top = ceiling(points.fold(0.0, |highest, point| point.1.max(highest)));
    let rows = f64::from(area.height.saturating_sub(MARGIN_ROWS).max(2));
    for (_, stretches) in lines.iter_mut().filter(|(curve, _)| curve.marker != Marker::Braille) {
        stretches.iter_mut().flatten().for_each(|point| point.1 = snap(point.1, top, rows));
    }
    let datasets = lines.iter().flat_map(|(curve, stretches)| {
        stretches.iter().map(|points| {
            let dataset = Dataset::default().graph_type(GraphType::Line).marker(curve.marker);
            dataset.fg(curve.colour).data(points)
        })
    });
    let span = board.span();
    let time = Axis::default().bounds([-span, 0.0]);
    let values = Axis::default().bounds([0.0, top]).labels_alignment(Alignment::Right);
    let chart = Chart::new(datasets.collect())
        .block(Block::new().borders(Borders::TOP).title(Line::from(legend)))
        .x_axis(time.labels([format!("-{}", show::seconds(span)), "now".to_owned()]))
        .y_axis(values.labels([0.0, top / 2.0, top].map(label)));
    frame.render_widget(chart, area);
}
