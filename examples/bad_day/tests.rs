//! The example's own tests, on paused time.

use std::time::Duration;

use clap::Parser;

use crate::run::{Run, Settings, run};
use crate::{Flags, picture, text};

async fn run_with(flags: &[&str]) -> (Settings, Run) {
    let settings = Flags::parse_from(["bad_day"].iter().chain(flags)).settings;
    (settings, run(settings, |_| {}).await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn the_default_day_is_short_loses_nothing_and_is_behind_on_no_row() {
    let (settings, run) = run_with(&[]).await;
    let (ours, plain) = (&run.outcomes.pushpace, &run.outcomes.plain);
    assert!(run.samples.last().unwrap().time < Duration::from_secs(40));
    for outcome in [ours, plain] {
        assert_eq!((outcome.lost, outcome.unfinished, outcome.stored_twice), (0, 0, 0));
    }
    assert!(10 * ours.calls_in_outage < plain.calls_in_outage);
    assert!(5 * ours.repeated_deliveries < plain.repeated_deliveries);

    let rows = text::rows(&run.outcomes, settings.day);
    let summary = text::summary(&run, settings.day);
    assert!(rows.iter().all(|row| row.verdict() != "behind"), "{summary}");

    // Two lines in each of three charts, and the prediction.
    let svg = picture::draw(&run, settings.day).unwrap();
    assert!(svg.matches(r#"stroke-width="2""#).count() >= 7);
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_outlasts_the_retries_costs_only_the_plain_loop_good_orders() {
    let (_, run) = run_with(&["--outage", "20", "--attempts", "2"]).await;
    assert_eq!((run.outcomes.pushpace.lost, run.outcomes.pushpace.unfinished), (0, 0));
    assert!(run.outcomes.plain.lost > 0);
}
