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
The error does not say which. Both consumers have {WORKERS} workers.

  pushpace    has a latency target of {TARGET:?} and batches of up to 1000, and no setting for failures.
  plain loop  inserts up to {plain_batch} waiting orders at once, and tries a failed batch again in halves.
              It gives an order {attempts} attempts with a doubling delay, and rests when a whole batch fails.

Times run from publishing to storing. The prediction is for an order that is published now.

                                    predicted    p90 of those just stored      unfinished orders
time  trouble   state                     p90      pushpace  plain loop     pushpace  plain loop"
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
        "{:>3}s  {:<8}  {:<18}  {:>9}  {:>12}  {:>10}  {:>11}  {:>10}",
        sample.time.as_secs(),
        trouble.map_or("", |(name, _)| name),
        sample.snapshot.health(),
        time(sample.predicted()),
        time(sample.just_stored.pushpace),
        time(sample.just_stored.plain),
        sample.unfinished.pushpace,
        sample.unfinished.plain,
    );
}

/// Within this share of each other, two figures are level.
const LEVEL: f64 = 0.05;

/// A line of the summary. Lower is better in each.
pub struct Row {
    label: String,
    cells: Both<String>,
    figures: Both<f64>,
}

impl Row {
    fn of_times(label: String, times: Both<Option<Duration>>) -> Self {
        let figures = times.map(|time| time.unwrap_or_default().as_secs_f64());
        Self { label, cells: times.map(|it| time(*it)), figures }
    }

    fn of_counts(label: &str, counts: Both<usize>) -> Self {
        Self {
            label: label.into(),
            cells: counts.map(usize::to_string),
            figures: counts.map(|&it| it as f64),
        }
    }

    pub fn verdict(&self) -> &'static str {
        match self.figures {
            Both { pushpace, plain } if pushpace > plain * (1.0 + LEVEL) => "behind",
            Both { pushpace, plain } if plain > pushpace * (1.0 + LEVEL) => "ahead",
            _ => "level",
        }
    }
}

pub fn rows(outcomes: &Both<Outcome>, day: Day) -> Vec<Row> {
    let mut rows = Vec::new();
    for (name, span) in [("calm", Duration::ZERO..BURST.start)].iter().chain(&day.troubles()) {
        let label = format!("p99 from publishing to storing, {name}");
        rows.push(Row::of_times(label, outcomes.map(|outcome| outcome.quantile(99, span))));
    }
    let late = format!("orders stored over {LATE:?} after publishing");
    rows.extend([
        Row::of_times("time to catch up after the outage".into(), outcomes.map(Outcome::recovery)),
        Row::of_counts(&late, outcomes.map(Outcome::late)),
        Row::of_counts("good orders dead-lettered", outcomes.map(|it| it.lost)),
        Row::of_counts("good orders left unfinished", outcomes.map(|it| it.unfinished)),
        Row::of_counts("orders stored twice", outcomes.map(|it| it.stored_twice)),
        Row::of_counts("repeated deliveries", outcomes.map(|it| it.repeated_deliveries)),
        Row::of_counts("calls to the database", outcomes.map(|it| it.calls)),
        Row::of_counts("calls while it was down", outcomes.map(|it| it.calls_in_outage)),
    ]);
    rows
}

/// A table of both outcomes, and what it comes to.
pub fn summary(run: &Run, day: Day) -> String {
    let rows = rows(&run.outcomes, day);
    let mut lines = vec![line("", &Both { pushpace: "pushpace", plain: "plain loop" })];
    lines
        .extend(rows.iter().map(|it| format!("{}   {}", line(&it.label, &it.cells), it.verdict())));
    let [ahead, level, behind] = ["ahead", "level", "behind"]
        .map(|word| rows.iter().filter(|it| it.verdict() == word).count());
    lines.push(format!(
        "\npushpace is ahead on {ahead} rows, level on {level} (within {:.0}%), and behind on {behind}.",
        100.0 * LEVEL
    ));
    if let Some(coverage) = run.report.snapshot().forecast().score().coverage() {
        let percent = 100.0 * coverage.p90();
        lines.push(format!("{percent:.0}% of the orders finished within their predicted p90."));
    }
    lines.join("\n")
}

fn line(label: &str, cells: &Both<impl Display>) -> String {
    format!("{label:<44}{:>10}{:>12}", cells.pushpace, cells.plain)
}

fn time(time: Option<Duration>) -> String {
    match time {
        None => "-".into(),
        Some(time) if time.as_secs() == 0 => format!("{} ms", time.as_millis()),
        Some(time) => format!("{:.1} s", time.as_secs_f64()),
    }
}
