//! Our p99 from publishing over the plain loop's, each counted as at least the target.
//!
//! A few dozen days run by default. For more, and then for one of them call by call:
//!
//! ```sh
//! PUSHPACE_SEEDS=1000..1500 cargo test --test days goals::wide -- --nocapture
//! PUSHPACE_SEEDS=1007..1008 cargo test --test days goals::wide -- --nocapture
//! ```

use std::time::Duration;

use crate::case::{Case, seeds};
use crate::model::Store;
use crate::{consumer, plain};

fn ratio(case: &Case, in_detail: bool) -> (f64, String) {
    let (size, theirs) = plain::best(&case.day, case.seed, case.workers, case.cap);
    let mut seconds = Vec::new();
    let ours = consumer::run(case, |now, monitor| {
        seconds.extend(in_detail.then(|| (now, monitor.snapshot())));
    });
    for (now, snapshot) in seconds {
        let second = now - Duration::from_secs(1)..now;
        let slowest = |store: &Store| {
            let fates = store.messages.iter().zip(&store.stored);
            let within = fates.filter(|(message, _)| second.contains(&message.published));
            within.filter_map(|(it, stored)| Some((*stored)? - it.published)).max()
        };
        for call in ours.calls.iter().filter(|call| second.contains(&call.began)) {
            let consumer::Call { began, took, rows, answer } = call;
            println!("    {began:.3?}: {rows} rows, {answer:?} after {took:?}");
        }
        let (ours, theirs) = (slowest(&ours.store), slowest(&theirs));
        let batches = snapshot.batches().map(ToString::to_string).unwrap_or_default();
        println!(
            "{now:?}: slowest {ours:?}, the loop's {theirs:?}; {}; {batches}",
            snapshot.health()
        );
    }
    let [ours, theirs] = [&ours.store, &theirs].map(|store| store.quantile(0.99));
    let ratio = ours.max(case.target).div_duration_f64(theirs.max(case.target));
    (ratio, format!("{ratio:.2} ({ours:.2?} to {theirs:.2?} at size {size}) {case}"))
}

fn judge(draw: fn(u64) -> Case) {
    let seeds = seeds(0..24);
    let in_detail = seeds.end - seeds.start == 1;
    let mut days: Vec<_> = seeds.map(|seed| ratio(&draw(seed), in_detail)).collect();
    days.sort_by(|a, b| a.0.total_cmp(&b.0));
    days.iter().for_each(|(_, line)| println!("{line}"));
    let count = days.len();
    let mean = (days.iter().map(|day| day.0.ln()).sum::<f64>() / count as f64).exp();
    let (worst, over) = (days[count - 1].0, days.iter().filter(|day| day.0 > 1.1).count());
    println!("{count} days: geometric mean {mean:.3}, worst {worst:.2}, {over} over 1.1");
    assert!(mean <= 0.95 && worst <= 1.25 && 10 * over <= count);
}

#[test]
#[ignore = "batches are not yet steered by the time from publishing"]
fn ordinary_days_go_better_than_with_the_plain_loop() {
    judge(Case::ordinary);
}

#[test]
#[ignore = "batches are not yet steered by the time from publishing"]
fn wide_days_go_better_than_with_the_plain_loop() {
    judge(Case::wide);
}
