//! With no settings, a long outage gets under 1% of the normal calls, and 90% of the rate is back
//! within 10 s of its end.
//!
//! `PUSHPACE_SEEDS=1000..1200` runs other seeds, and `--nocapture` prints the figures.

use std::time::Duration;

use pushpace::Batch;

use crate::dice::{Dice, seeds};
use crate::rig::*;

const STARTS: Duration = secs(5);
/// In a shorter outage, the first quick probes alone may pass 1%.
const LONG: Duration = minutes(2);
/// The share of the days on which each figure may miss.
const MISSES_ALLOWED: f64 = 0.05;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Fails,
    /// Each call hangs until the client's own timeout.
    TimesOut(Duration),
    /// Each call hangs until the outage ends, and fails then.
    Hangs,
    /// Down and up by turns, for as long each.
    Flaps(Duration),
    /// This share of calls fails.
    Partial(f64),
}

#[derive(Clone, Copy, Debug)]
struct Outage {
    seed: u64,
    way: Way,
    workers: u32,
    service: Duration,
    batch: Option<u32>,
    keys: Option<u32>,
    tenants: Option<u32>,
    poison: f64,
    is_labelled: bool,
    shape: Shape,
    lasts: Duration,
}

impl Outage {
    /// The consumer has a backlog, and normally makes 100 to 300 calls a second.
    fn random(seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        let workers = dice.spread(1.0, 65.0) as u32;
        let shapes = [
            Shape::Fails,
            Shape::Fails,
            Shape::Fails,
            Shape::TimesOut(dice.seconds(0.5, 5.0)),
            Shape::Hangs,
            Shape::Flaps(dice.seconds(1.0, 10.0)),
            Shape::Partial(dice.spread(0.1, 0.9)),
        ];
        let shape = dice.pick(&shapes);
        let lasts = match shape {
            Shape::Flaps(_) | Shape::Partial(_) => dice.seconds(1.0, 30.0),
            _ if dice.chance(0.25) => dice.seconds(1.0, 120.0),
            _ => dice.seconds(120.0, 3000.0),
        };
        let keys = [None, None, Some(2 * workers), Some(dice.spread(200.0, 5000.0) as u32)];
        let keys = dice.pick(&keys);
        // A bad message holds up its key, which on few keys would itself lower the rate.
        let poison = if keys == Some(2 * workers) { 0.0 } else { dice.pick(&[0.0, 0.001, 0.01]) };
        Self {
            seed,
            way: dice.pick(&[Way::Pull, Way::Pull, Way::Stream, Way::Sender]),
            workers,
            service: Duration::from_secs_f64(f64::from(workers) / dice.spread(100.0, 300.0)),
            batch: dice.chance(0.15).then_some(3),
            keys,
            tenants: dice.chance(0.25).then(|| dice.spread(2.0, 100.0) as u32),
            poison,
            is_labelled: dice.chance(0.4),
            shape,
            lasts,
        }
    }

    fn is_total(&self) -> bool {
        !matches!(self.shape, Shape::Flaps(_) | Shape::Partial(_))
    }

    fn run(self) -> Record {
        let work = STARTS + secs(15) + if self.is_total() { secs(0) } else { self.lasts };
        let count = work.div_duration_f64(self.service) as u32 * self.workers;
        let mut dice = Dice::new(!self.seed);
        let rows = messages(count * self.batch.unwrap_or(1), |it| {
            it.key = self.keys.map_or(it.id, |keys| it.id % keys);
            it.tenant = it.key % self.tenants.unwrap_or(1);
            it.is_bad = dice.chance(self.poison);
        });
        let mut rig = Rig::new(self.way).workers(self.workers as usize).keyed(self.keys.is_some());
        if self.tenants.is_some() {
            rig = rig.tenants();
        }
        if let Some(size) = self.batch {
            rig = rig.batches(Batch::fixed(size as usize), Answers::Whole);
        }
        rig.limit(STARTS + self.lasts + secs(62)).run(&rows, move |it| self.reply(it))
    }

    fn reply(&self, request: Request) -> Reply {
        let mut dice = Dice::for_one(self.seed, request.call);
        let label = |fault| if self.is_labelled { fault } else { Fault::Unlabelled };
        let up = request.refusing_bad(label(Fault::Permanent)).after(dice.around(self.service));
        let down = Reply::failing(label(Fault::Unavailable)).after(ms(1));
        let Some(since) = request.now.checked_sub(STARTS).filter(|it| *it < self.lasts) else {
            return up;
        };
        match self.shape {
            Shape::Fails => down,
            Shape::TimesOut(timeout) => down.after(timeout),
            Shape::Hangs => down.after(self.lasts - since),
            Shape::Flaps(turn) if (since.div_duration_f64(turn) as u32).is_multiple_of(2) => down,
            Shape::Partial(share) if dice.chance(share) => down,
            Shape::Flaps(_) | Shape::Partial(_) => up,
        }
    }
}

/// Prints the spread of a figure and its misses, and says whether those are few enough.
fn holds(name: &str, mut days: Vec<(f64, Outage)>, bound: f64) -> bool {
    days.sort_by(|a, b| a.0.total_cmp(&b.0));
    let misses = &days[days.partition_point(|(value, _)| *value < bound)..];
    if let (Some(median), Some(worst)) = (days.get(days.len() / 2), days.last()) {
        let (median, worst, missed, all) = (median.0, worst.0, misses.len(), days.len());
        println!("{name}: median {median:.4}, worst {worst:.4}; {missed} of {all} miss");
    }
    misses.iter().for_each(|(value, outage)| println!("  {value:.4} in {outage:?}"));
    misses.len() as f64 <= MISSES_ALLOWED * days.len() as f64
}

#[test]
fn an_outage_gets_few_calls_and_is_soon_over() {
    let (mut calls, mut recoveries) = (Vec::new(), Vec::new());
    for outage in seeds(0..8).map(Outage::random) {
        let (record, ends) = (outage.run(), STARTS + outage.lasts);
        let before = STARTS - secs(2)..STARTS;
        if outage.is_total() && outage.lasts >= LONG {
            let normal = record.calls_in(before.clone()).len() as f64 / 2.0;
            let rate = record.calls_in(STARTS..ends).len() as f64 / outage.lasts.as_secs_f64();
            calls.push((rate / normal, outage));
        }
        let normal = record.writes_in(before) as f64;
        let is_back = |after: &Duration| {
            record.writes_in(ends + *after..ends + *after + secs(2)) as f64 >= 0.9 * normal
        };
        let back = (0..600).map(|step| ms(100) * step).find(is_back).unwrap_or(secs(60));
        recoveries.push((back.as_secs_f64(), outage));
    }
    let are_few = holds("calls in a long outage, of normal", calls, 0.01);
    let is_soon = holds("seconds until 90% is back", recoveries, 10.0);
    assert!(are_few && is_soon, "a figure misses on too many days");
}
