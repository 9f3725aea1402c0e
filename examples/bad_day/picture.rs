//! The run as an SVG: three charts over the same time of day.

use std::error::Error;
use std::time::Duration;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::day::Day;
use crate::run::{Both, Run, SAMPLE_EVERY, Sample};

const SIZE: (u32, u32) = (760, 570);
const INK: RGBColor = RGBColor(0x1F, 0x23, 0x28);
const GRID: RGBColor = RGBColor(0xE6, 0xEA, 0xEE);
// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const OURS: RGBColor = RGBColor(0x00, 0x72, 0xB2);
const THEIRS: RGBColor = RGBColor(0xD5, 0x5E, 0x00);
const PREDICTED: RGBColor = RGBColor(0x00, 0x9E, 0x73);

struct Line {
    name: &'static str,
    colour: RGBColor,
    /// One for each sample. The line breaks where there is none.
    values: Vec<Option<f64>>,
}

#[derive(Clone, Copy)]
enum Scale {
    Count,
    /// The values are the base-10 logarithms of milliseconds.
    LogMillis,
}

impl Scale {
    fn bottom(self) -> f64 {
        match self {
            Self::Count => 0.0,
            Self::LogMillis => 1.0,
        }
    }

    fn label(self, value: f64) -> String {
        match self {
            Self::Count => format!("{value:.0}"),
            Self::LogMillis if value < 3.0 => format!("{:.0} ms", 10_f64.powf(value)),
            Self::LogMillis => format!("{:.0} s", 10_f64.powf(value - 3.0)),
        }
    }
}

pub fn draw(Run { samples, outcomes, .. }: &Run, day: Day) -> Result<String, Box<dyn Error>> {
    let latency = |name, colour, read: &dyn Fn(&Sample) -> Option<Duration>| {
        let log_millis = |sample| read(sample).map(|time| (time.as_secs_f64() * 1e3).log10());
        Line { name, colour, values: samples.iter().map(log_millis).collect() }
    };
    let around = |it: &Sample| it.time - SAMPLE_EVERY / 2..it.time + SAMPLE_EVERY / 2;
    let latencies = vec![
        latency("predicted", PREDICTED, &Sample::predicted),
        latency("plain loop", THEIRS, &|it| outcomes.plain.quantile(90, &around(it))),
        latency("pushpace", OURS, &|it| outcomes.pushpace.quantile(90, &around(it))),
    ];
    let unfinished = samples.iter().map(|sample| sample.unfinished.map(|&count| count as f64));
    let call_rates = samples.iter().scan(Both { pushpace: 0, plain: 0 }, |before, sample| {
        let (now, before) = (sample.calls, std::mem::replace(before, sample.calls));
        let calls =
            Both { pushpace: now.pushpace - before.pushpace, plain: now.plain - before.plain };
        Some(calls.map(|&calls| calls as f64 / SAMPLE_EVERY.as_secs_f64()))
    });
    let charts = [
        ("Orders published and not yet finished", Scale::Count, side_by_side(unfinished.collect())),
        ("Calls to the database each second", Scale::Count, side_by_side(call_rates.collect())),
        ("p90 from publishing to storing", Scale::LogMillis, latencies),
    ];

    let times: Vec<f64> = samples.iter().map(|sample| sample.time.as_secs_f64()).collect();
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        // Opaque, so that it can be read on a dark page too.
        page.fill(&WHITE)?;
        for (area, (title, scale, lines)) in
            page.split_evenly((charts.len(), 1)).iter().zip(&charts)
        {
            draw_chart(area, title, *scale, day, &times, lines)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn side_by_side(values: Vec<Both<f64>>) -> Vec<Line> {
    let (plain, pushpace) = values.iter().map(|it| (Some(it.plain), Some(it.pushpace))).unzip();
    vec![
        Line { name: "plain loop", colour: THEIRS, values: plain },
        Line { name: "pushpace", colour: OURS, values: pushpace },
    ]
}

fn draw_chart(
    area: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    scale: Scale,
    day: Day,
    times: &[f64],
    lines: &[Line],
) -> Result<(), Box<dyn Error>> {
    let text = ("sans-serif", 16).into_font().color(&INK);
    area.draw_text(title, &("sans-serif", 19, FontStyle::Bold).into_font().color(&INK), (12, 12))?;
    for (line, x) in lines.iter().rev().zip([640, 520, 400]) {
        area.draw(&PathElement::new([(x, 20), (x + 22, 20)], line.colour.stroke_width(3)))?;
        area.draw_text(line.name, &text, (x + 28, 14))?;
    }

    let highest = lines.iter().flat_map(|line| line.values.iter().flatten().copied());
    // The headroom is for the names of the troubles.
    let bottom = scale.bottom();
    let top = bottom + 1.2 * (highest.fold(bottom + 1.0, f64::max) - bottom);
    let mut chart = ChartBuilder::on(area)
        .margin_top(36)
        .margin_right(20)
        .x_label_area_size(28)
        .y_label_area_size(68)
        .build_cartesian_2d(0.0..times.last().copied().unwrap_or(1.0), bottom..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style(text.clone())
        .y_labels(5)
        .x_label_formatter(&|seconds| format!("{seconds:.0} s"))
        .y_label_formatter(&|value| scale.label(*value))
        .draw()?;

    for (name, span) in day.troubles() {
        let (from, to) = (span.start.as_secs_f64(), span.end.as_secs_f64());
        let (plot, centred) = (chart.plotting_area(), text.pos(Pos::new(HPos::Center, VPos::Top)));
        plot.draw(&Rectangle::new([(from, bottom), (to, top)], INK.mix(0.07).filled()))?;
        plot.draw(&Text::new(name, ((from + to) / 2.0, 0.97 * top), centred))?;
    }
    for line in lines {
        let points: Vec<_> =
            times.iter().zip(&line.values).map(|(&time, &value)| Some((time, value?))).collect();
        let pieces = points.split(Option::is_none).filter(|piece| !piece.is_empty());
        chart.draw_series(pieces.map(|piece| {
            let piece: Vec<_> = piece.iter().flatten().copied().collect();
            PathElement::new(piece, line.colour.stroke_width(2))
        }))?;
    }
    Ok(())
}
