//! Days for the terminal and the report. Both give the verdict first.

use super::{Compared, Figures};
use crate::output::show::{count, number, percent, seconds};
use crate::output::{Table, printable};
use crate::report::{Axis, Chart, Page, Series};

/// Closer than this, the two are level.
const LEVEL: f64 = 1.05;
const NOTES: [&str; 3] = [
    "Times run from publishing to storing. In the ratio, each p99 counts as at least the target.",
    "The plain loop has a lane for each worker, chosen by key. A lane takes what waits, halves a failed batch,",
    "and backs off in an outage. It gets the best of five batch sizes in hindsight.",
];

pub(super) fn describe(days: &[Compared], in_detail: bool) -> String {
    let mut parts = vec![verdict(days) + "\n"];
    parts.extend((days.len() > 1).then(|| summary(days).to_string()));
    if in_detail || days.len() == 1 {
        parts.extend(days.iter().map(|day| format!("{}\n{}", day.title, figures(day))));
    }
    parts.push(NOTES.join("\n"));
    parts.join("\n")
}

pub(super) fn page(days: &[Compared]) -> Page {
    let mut page = Page::new("A consumer beside the plain loop");
    page.finding(&verdict(days)).table(&summary(days)).paragraph(&NOTES.join(" "));
    for day in days {
        let (x, y) = (Axis::linear("Published at").seconds(), Axis::log("Until stored").seconds());
        let line = |(name, figures): (_, &Figures)| Series::line(name, figures.slowest.clone());
        let chart = Chart::new("The slowest messages of the first run", x, y);
        let chart = sides(day).map(line).into_iter().fold(chart, Chart::with);
        page.heading(&day.title).charts([chart.rule(day.target_s, "target")]).table(&figures(day));
    }
    page
}

fn sides<'a>(day: &'a Compared) -> [(&'static str, &'a Figures); 2] {
    [("pushpace", &day.pushpace), ("plain loop", &day.plain_loop)]
}

fn verdict(days: &[Compared]) -> String {
    let ahead = days.iter().filter(|day| day.p99_ratio * LEVEL < 1.0).count();
    let behind = days.iter().filter(|day| day.p99_ratio > LEVEL).count();
    let mut text = if let [day] = days {
        let place = ["level with", "ahead of", "behind"][ahead + 2 * behind];
        let [ours, theirs] = sides(day).map(|(_, figures)| seconds(figures.p99_s));
        let target = seconds(day.target_s);
        format!(
            "pushpace is {place} the plain loop: a p99 of {ours} against {theirs}, for a target of {target}."
        )
    } else {
        let mean = days.iter().map(|day| day.p99_ratio.ln()).sum::<f64>() / days.len() as f64;
        format!(
            "pushpace is ahead of the plain loop on {ahead} of {} days, and behind on {behind}.\n\
             Its p99 is {} times the loop's, as a geometric mean.",
            days.len(),
            number(mean.exp())
        )
    };
    for day in days.iter().filter(|day| day.pushpace.good_lost > 0.0) {
        let (lost, name) = (count(day.pushpace.good_lost.ceil() as u64), printable(day.scenario));
        text +=
            &format!("\nOn {name} it gives up {lost} good messages, which its times leave out.");
    }
    text
}

fn summary(days: &[Compared]) -> Table {
    let header = ["day", "target", "p99", "loop's p99", "ratio", "on time", "loop's on time"];
    let mut table = Table::new(header);
    for day in days {
        let times = [day.target_s, day.pushpace.p99_s, day.plain_loop.p99_s].map(seconds);
        let on_time = sides(day).map(|(_, figures)| percent(figures.on_time_ratio));
        let cells = times.into_iter().chain([number(day.p99_ratio)]).chain(on_time);
        table.row([day.scenario.to_owned()].into_iter().chain(cells));
    }
    table
}

fn figures(day: &Compared) -> Table {
    let mut table = Table::new(["", "p50", "p99", "on time", "good lost", "calls", "failed calls"]);
    for (name, it) in sides(day) {
        let times = [name.into(), seconds(it.p50_s), seconds(it.p99_s), percent(it.on_time_ratio)];
        let counts =
            [it.good_lost, it.calls, it.failed_calls].map(|mean| count(mean.ceil() as u64));
        table.row(times.into_iter().chain(counts));
    }
    table
}
