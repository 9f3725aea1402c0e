//! The report on a trace.

use super::bursts;
use super::profile::{Profile, Times};
use super::view;
use crate::item::Item;
use crate::output::show;
use crate::report::{Axis, Chart, Page, Series};
use crate::trace::Trace;

const POINTS: usize = 200;
const LAWS_DRAWN: usize = 3;

pub fn page(trace: &Trace, profile: &Profile) -> Page {
    let mut page = Page::new(&view::title(profile));
    let [load, arrivals, service] = view::conclusion(profile);
    page.finding(&load).paragraph(&arrivals).paragraph(&service);
    page.warnings_of(&profile.read_as);
    page.charts(over_time(trace.items(), profile)).table(&view::rates(profile));
    page.explain(&profile.read_as);
    page.fold("Gaps and service times", |page| {
        page.table(&view::times(profile));
        page.charts([tail("Gaps", &profile.gap_s), tail("Service times", &profile.service_s)]);
        page.paragraph(view::LAWS).table(&view::laws(profile));
    });
    if !profile.burstiness.windows.is_empty() {
        page.fold("Bursts", |page| {
            page.paragraph(view::DISPERSION).table(&view::windows(profile));
            page.charts([dispersion(profile)]);
        });
    }
    page
}

fn over_time(items: &[Item], profile: &Profile) -> [Chart; 2] {
    let span = items[items.len() - 1].arrival - items[0].arrival;
    let length = (span / (items.len() / 10).clamp(2, POINTS) as u64).max(1);
    let seconds = length as f64 / 1e9;
    let chart = |title: &str, label, mean, amount: fn(&Item) -> f64| {
        let points = (0..).zip(bursts::windows(items, length)).map(|(number, window)| {
            ((f64::from(number) + 0.5) * seconds, window.iter().map(amount).sum::<f64>() / seconds)
        });
        let title = format!("{title}, in windows of {}", show::seconds(seconds));
        Chart::new(&title, Axis::linear("time").seconds(), Axis::linear(label))
            .with(Series::line("", points))
            .rule(mean, "mean")
    };
    [
        chart("Arrival rate", "items a second", profile.arrival_rate_per_s, |_| 1.0),
        chart("Offered load", "busy workers", profile.offered_load, |it| it.service as f64 / 1e9),
    ]
}

/// The share of times above each time, on axes that show the tail.
fn tail(title: &str, times: &Times) -> Chart {
    let sorted = times.sample.sorted();
    let count = sorted.len() as f64;
    let shortest = sorted.iter().copied().find(|&time| time > 0.0).unwrap_or(times.max);
    let low = shortest.max(times.sample.quantile(0.02));
    let grid = || (0..=POINTS).map(|at| low * (times.max / low).powf(at as f64 / POINTS as f64));
    let share_from = |time| 1.0 - sorted.partition_point(|&other| other < time) as f64 / count;
    let y = Axis::log("share that is longer").percent();
    let chart =
        Chart::new(&format!("{title} against the best laws"), Axis::log("time").seconds(), y)
            .with(Series::scatter("trace", grid().map(|time| (time, share_from(time)))));
    times.laws.iter().take(LAWS_DRAWN).fold(chart, |chart, fit| {
        let points = grid().map(|time| (time, 1.0 - fit.shape.cdf(time / fit.mean_s)));
        chart.with(Series::line(&fit.shape.label(), points.filter(|it| it.1 >= 1.0 / count)))
    })
}

fn dispersion(profile: &Profile) -> Chart {
    let points = || profile.burstiness.windows.iter().map(|it| (it.window_s, it.dispersion));
    Chart::new("Dispersion of counts", Axis::log("window").seconds(), Axis::log("variance ÷ mean"))
        .with(Series::line("", points()))
        .with(Series::scatter("", points()).color(0))
        .rule(1.0, "Poisson")
}
