//! What the example prints.

use std::fmt::Display;
use std::time::Duration;

use crate::database::{PER_CALL, PER_ROW, SLOWDOWN_FACTOR};
use crate::day::{BURST, BURST_RATE, CALM_RATE, Day};
use crate::outcome::{LATE, Outcome};
use crate::run::{Both, Run, Sample, Settings, TARGET, WORKERS};

pub fn print_introduction(Settings { day, attempts, plain_batch }: Settings) {
    let bad_every = day.bad_every;
    println!(
        "\
Two consumers store the same orders, each from a broker in memory into a pretend database.
{CALM_RATE} orders come each second, and {BURST_RATE} in a burst. An insert takes about {PER_CALL:?} plus {PER_ROW:?} a row,
and {SLOWDOWN_FACTOR} times as long in a slowdown. It fails in an outage, or if it holds a bad order (1 in {bad_every}).
The error does not say which. Both consumers have {WORKERS} workers and give an order {attempts} attempts.

  pushpace    has a latency target of {TARGET:?}, batches and the circuit breaker.
  plain loop  inserts up to {plain_batch} waiting orders at once, and tries a failed batch again in halves.
              It returns failed orders with a doubling delay, and rests when a whole batch fails.

Latency below is pushpace's p90, from admitting an order to storing it.

                                                latency            unfinished orders
time  trouble   state               batch  predicted  observed   pushpace  plain loop"
    );
}

/// Prints a line for each whole second.
pub fn print_sample(sample: &Sample, day: Day) {
    if sample.time.subsec_nanos() != 0 {
        return;
    }
    // A line tells of the second that has just ended.
    let trouble = day
        .troubles()
        .into_iter()
        .find(|(_, span)| span.start < sample.time && sample.time <= span.end);
    println!(
        "{:>3}s  {:<8}  {:<18}  {:>5}  {:>9}  {:>8}  {:>9}  {:>10}",
        sample.time.as_secs(),
        trouble.map_or("", |(name, _)| name),
        sample.snapshot.health(),
        sample.snapshot.batches().map_or(0, |batches| batches.size()),
        time(sample.predicted()),
        time(sample.observed()),
        sample.unfinished.pushpace,
        sample.unfinished.plain,
    );
}

/// A table of both outcomes, and then what pushpace saved and what it cost.
pub fn summary(run: &Run, day: Day) -> String {
    let outcomes = &run.outcomes;
    let mut lines = vec![row("", Both { pushpace: "pushpace", plain: "plain loop" })];
    for (name, span) in [("calm", Duration::ZERO..BURST.start)].iter().chain(&day.troubles()) {
        let label = format!("p99 from publishing to storing, {name}");
        lines.push(row(&label, outcomes.map(|outcome| time(outcome.p99(span)))));
    }
    lines.push(row("time to catch up after the outage", outcomes.map(|it| time(it.recovery()))));

    let late = format!("orders stored over {LATE:?} after publishing");
    let counts = [
        (late.as_str(), outcomes.map(Outcome::late)),
        ("good orders dead-lettered", outcomes.map(|it| it.lost)),
        ("good orders left unfinished", outcomes.map(|it| it.unfinished)),
        ("orders stored twice", outcomes.map(|it| it.stored_twice)),
        ("repeated deliveries", outcomes.map(|it| it.repeated_deliveries)),
        ("calls to the database", outcomes.map(|it| it.calls)),
        ("calls while it was down", outcomes.map(|it| it.calls_in_outage)),
    ];
    lines.extend(counts.map(|(label, count)| row(label, count)));
    if let Some(coverage) = run.report.snapshot().forecast().score().coverage() {
        let percent = 100.0 * coverage.p90();
        lines.push(format!("\n{percent:.0}% of the orders finished within their predicted p90."));
    }
    lines.extend(excesses("saved", counts.map(|(what, it)| (what, it.plain, it.pushpace))));
    lines.extend(excesses("added", counts.map(|(what, it)| (what, it.pushpace, it.plain))));
    lines.join("\n")
}

/// Lists the counts whose first figure is the greater, if there are any.
fn excesses<const N: usize>(verb: &str, counts: [(&str, usize, usize); N]) -> Option<String> {
    let greater = counts.iter().filter(|(_, first, second)| first > second);
    let lines: Vec<_> =
        greater.map(|(what, first, second)| format!("{:>8} {what}", first - second)).collect();
    let heading = format!("\nAgainst the plain loop, pushpace {verb}:");
    (!lines.is_empty()).then(|| format!("{heading}\n{}", lines.join("\n")))
}

fn row(label: &str, cells: Both<impl Display>) -> String {
    format!("{label:<44}{:>10}{:>12}", cells.pushpace, cells.plain)
}

fn time(time: Option<Duration>) -> String {
    match time {
        None => "-".into(),
        Some(time) if time.as_secs() == 0 => format!("{} ms", time.as_millis()),
        Some(time) => format!("{:.1} s", time.as_secs_f64()),
    }
}
