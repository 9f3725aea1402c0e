//! Seeded bad days, for consumers with no failure settings.
//!
//! `PUSHPACE_SEEDS=1000..2000` runs other days than those below, and `--nocapture` prints the
//! totals. With `PUSHPACE_TRACE=1` each day prints its recipe, calls and dead letters too.

mod excuses;
mod recipe;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use crate::dice::seeds;
use excuses::{Excuse, good_dead_letters};
use recipe::Day;

const TEMPTING_DAYS: [u64; 12] = [
    5033,  // An outage of all tenants outlasts the patience of each.
    20519, // Most calls fail.
    20477, // A call that hangs outlasts the outage in which it began.
    30315, // Every tenant says that its dependency is unavailable.
    30468, // Whole calls fail by chance, and their rows have results of their own.
    30765, // Only one message waits behind another as an outage begins,
    40967, // or a few do.
    42863, // The last message of a key fails for less time than its tenant.
    40477, // The dependency flaps under two keys.
    50603, // Hundreds of bad rows in a run say `unavailable`, in every tenant.
    51716, // The dependency flaps so fast that only a few calls get through each time.
    52789, // An outage ends and begins again before a first retry.
];

/// How many good messages each day gave up for one excuse, with the day's seed.
type Excused = Vec<(usize, u64)>;

/// Runs a day. Returns what went wrong, and the excuses for the good dead letters that have one.
fn judge(day: &Day) -> (Vec<String>, Vec<Excuse>) {
    let record = day.run();
    if std::env::var_os("PUSHPACE_TRACE").is_some() {
        println!("{day:#?}\n{}\n{record}", record.trace());
    }
    let (mut faults, letters) = (record.faults(), good_dead_letters(&record));
    let needless: Vec<_> = letters.iter().filter(|(_, _, excuse)| excuse.is_none()).collect();
    if let Some((at, id, _)) = needless.first() {
        faults.push(format!("good given up needlessly: {} from id {id} at {at:?}", needless.len()));
    }
    if !faults.is_empty() {
        println!("{}\n  {record}\n  {day:?}", faults.join("; "));
    }
    (faults, letters.into_iter().filter_map(|(_, _, excuse)| excuse).collect())
}

#[test]
fn a_bad_day_loses_nothing_keeps_the_order_and_ends() {
    // Short days on which a good message is easily given up.
    let seeds: Vec<u64> = match seeds(0..0) {
        chosen if chosen.is_empty() => TEMPTING_DAYS.to_vec(),
        chosen => chosen.collect(),
    };
    let mut wrong: BTreeMap<String, Vec<u64>> = BTreeMap::new();
    let mut excused = [Excuse::HeldUpOthers, Excuse::FailedTooLong].map(|it| (it, Excused::new()));
    for &seed in &seeds {
        let day = Day::random(seed);
        let (faults, excuses) = catch_unwind(|| judge(&day)).unwrap_or_else(|_| {
            println!("panicked\n  {day:?}");
            (vec!["panicked".into()], Vec::new())
        });
        for fault in faults {
            let kind = fault.split(':').next().unwrap();
            wrong.entry(kind.into()).or_default().push(seed);
        }
        for (excuse, days) in &mut excused {
            let count = excuses.iter().filter(|it| *it == excuse).count();
            days.extend((count > 0).then_some((count, seed)));
        }
    }

    println!("{} days", seeds.len());
    for (excuse, days) in excused {
        let total: usize = days.iter().map(|(count, _)| count).sum();
        let worst =
            days.iter().max().map(|(count, seed)| format!(", at most {count} (seed {seed})"));
        let worst = worst.unwrap_or_default();
        println!("good dead letters, {excuse:?}: {total} on {} days{worst}", days.len());
    }
    for (kind, seeds) in &wrong {
        println!("{kind}: {} days, {seeds:?}", seeds.len());
    }
    assert!(wrong.is_empty(), "some days went wrong: {:?}", wrong.keys());
}
