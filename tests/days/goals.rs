//! Our p99 from publishing over the plain loop's, each counted as at least the target.
//!
//! `tests/goals.sh` runs hundreds of days. For others, and then for one of them call by call:
//!
//! ```sh
//! PUSHPACE_SEEDS=1000..1500 cargo test --release --test days goals::wide -- --ignored --nocapture
//! PUSHPACE_SEEDS=1007..1008 cargo test --release --test days goals::wide -- --ignored --nocapture
//! ```

use std::ops::Range;
use std::time::Duration;

use crate::case::{Case, seeds};
use crate::model::{Call, Store};
use crate::{consumer, plain};

/// Prints each of our calls, and after each second how its slowest message fared.
fn print_calls(ours: &Store, theirs: &Store) {
    for calls in ours.calls.chunk_by(|a, b| a.began.as_secs() == b.began.as_secs()) {
        for Call { began, rows, took, answer } in calls {
            println!("    {began:.3?}: {rows} rows, {answer:?} after {took:?}");
        }
        let [from, to] = [0, 1].map(|more| Duration::from_secs(calls[0].began.as_secs() + more));
        let [ours, theirs] =
            [ours, theirs].map(|store| store.slowest(from..to).unwrap_or_default());
        println!("published from {from:?}: at most {ours:?}, and {theirs:?} in the loop");
    }
}

fn ratio(case: &Case, ours: &Store, in_detail: bool) -> (f64, String) {
    let (size, theirs) = plain::best(&case.day, case.seed, case.workers, case.cap);
    if in_detail {
        print_calls(ours, &theirs);
    }
    let [ours, theirs] = [ours, &theirs].map(Store::p99);
    let ratio = ours.max(case.target).div_duration_f64(theirs.max(case.target));
    (ratio, format!("{ratio:.2} ({ours:.2?} to {theirs:.2?} at size {size}) {case}"))
}

/// The days' ratios, least first.
fn judge(cases: impl Iterator<Item = Case>, run: fn(&Case) -> Store) -> Vec<f64> {
    let cases = Vec::from_iter(cases);
    let mut days: Vec<_> = cases.iter().map(|it| ratio(it, &run(it), cases.len() == 1)).collect();
    days.sort_by(|a, b| a.0.total_cmp(&b.0));
    days.iter().for_each(|(_, line)| println!("{line}"));
    let ratios = Vec::from_iter(days.iter().map(|day| day.0));
    let (count, mean) = (ratios.len(), geometric_mean(&ratios));
    let (worst, over, far_over) = (ratios[count - 1], over(&ratios, 1.1), over(&ratios, 1.25));
    println!(
        "{count} days: geometric mean {mean:.3}, worst {worst:.2}, {over} over 1.1, {far_over} over 1.25"
    );
    ratios
}

fn geometric_mean(ratios: &[f64]) -> f64 {
    (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp()
}

fn over(ratios: &[f64], bound: f64) -> usize {
    ratios.iter().filter(|&&ratio| ratio > bound).count()
}

#[track_caller]
fn assert_goal(ratios: Vec<f64>) {
    let days = ratios.len();
    assert!(geometric_mean(&ratios) <= 0.95 && over(&ratios, 1.1) <= days.div_ceil(10));
    assert!(over(&ratios, 1.25) <= days.div_ceil(40) && over(&ratios, 2.0) == 0);
}

/// Leaves out the days with keys and bad rows that have no label. The loop is told which rows are
/// bad, and we hold their keys for the retries, in case they are good.
fn wide(usual: Range<u64>) -> impl Iterator<Item = Case> {
    seeds(usual).map(Case::wide).filter(|case| !case.holds_keys_for_retries())
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn ordinary_days_go_better_than_with_the_plain_loop() {
    assert_goal(judge(seeds(0..12).map(Case::ordinary), |case| consumer::run(case, |_, _| {})));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn wide_days_go_better_than_with_the_plain_loop() {
    assert_goal(judge(wide(20..40), |case| consumer::run(case, |_, _| {})));
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn simulated_days_go_better_than_with_the_plain_loop() {
    assert_goal(judge(wide(40..100), consumer::simulate));
}

/// The loop has the most workers all day, and ours must first find that they do no harm.
#[test]
#[ignore = "tests/goals.sh runs it"]
fn automatic_workers_go_about_as_well() {
    let run = |case: &Case| consumer::simulate_with(case, |it| it.auto_workers(1..=case.workers));
    let ratios = judge(wide(0..30), run);
    assert!(geometric_mean(&ratios) <= 1.05 && over(&ratios, 2.5) <= ratios.len() / 50);
}
