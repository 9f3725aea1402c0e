//! A random day, and the consumer that meets it.

use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::model::{Day, Trouble};

/// The range in `PUSHPACE_SEEDS`, such as `1000..1500`, or else `usual`.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("PUSHPACE_SEEDS") else { return usual };
    let (start, end) = range.split_once("..").expect("PUSHPACE_SEEDS is a range, such as 0..40");
    start.parse().unwrap()..end.parse().unwrap()
}

#[derive(Clone, Debug)]
pub struct Case {
    pub seed: u64,
    pub day: Day,
    pub workers: usize,
    pub target: Duration,
    /// The most rows in a call. With 1, the consumer has no batches.
    pub cap: usize,
}

impl Case {
    /// Batches, labelled errors, a broker close by, and no keys or 500.
    pub fn ordinary(seed: u64) -> Self {
        Self::draw(seed, 0.0)
    }

    /// Each of these comes on one day in five: a hot key, few keys, no batches, a long round trip,
    /// errors with no label, and a cost that makes throughput peak.
    pub fn wide(seed: u64) -> Self {
        Self::draw(seed, 0.2)
    }

    /// A bad row whose error has no label is retried with a back-off, and its key waits meanwhile.
    /// The plain loop is told at once that the row is bad.
    pub fn holds_keys_for_retries(&self) -> bool {
        self.day.keys.is_some() && self.day.bad_share > 0.0 && !self.day.has_labels
    }

    fn draw(seed: u64, oddness: f64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed ^ 0x9E37_79B9_7F4A_7C15);
        let [is_hot, has_few_keys, is_single, is_far, is_unlabelled, peaks] =
            [(); 6].map(|()| rng.random::<f64>() < oddness);
        let (few_keys, has_keys) = (rng.random_range(2..=20), rng.random_bool(0.5) || is_hot);
        let (hot_share, doubles_at) = (rng.random_range(0.1..0.4), rng.random_range(50.0..500.0));
        let round_trip = Duration::from_millis(rng.random_range(10..=100));
        let mut day = Day {
            length: Duration::from_secs(40),
            rate: 0.0,
            keys: if has_few_keys { Some(few_keys) } else { has_keys.then_some(500) },
            hot_share: if is_hot { hot_share } else { 0.0 },
            bad_share: *[0.0, 1.0 / 2000.0, 1.0 / 300.0].choose(&mut rng).unwrap(),
            round_trip: if is_far { round_trip } else { Duration::ZERO },
            fixed: Duration::from_micros(rng.random_range(5_000..=80_000)),
            each: Duration::from_micros(rng.random_range(500..=2_000)),
            doubles_at: if peaks { doubles_at } else { f64::INFINITY },
            has_labels: !is_unlabelled,
            troubles: Vec::new(),
        };
        let (workers, cap) = (rng.random_range(1..=4), if is_single { 1 } else { 1000 });
        let capacity = (workers * cap.min(100)) as f64 / day.mean_call(cap.min(100));
        day.rate = capacity * rng.random_range(0.1..0.5);
        let troubles = [
            None,
            Some((3, Trouble::Burst(3.0 * capacity))),
            Some((6, Trouble::Slowdown(4.0))),
            Some((6, Trouble::Outage)),
        ];
        let start = Duration::from_millis(rng.random_range(5_000..20_000));
        if let Some((seconds, trouble)) = *troubles.choose(&mut rng).unwrap() {
            day.troubles.push((start..start + Duration::from_secs(seconds), trouble));
        }
        let target = Duration::from_millis(rng.random_range(250..=1000));
        Self { seed, day, workers, target, cap }
    }
}

impl Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, day, workers, target, cap } = self;
        let Day { fixed, each, rate, .. } = day;
        write!(f, "seed {seed}: {workers} workers, {fixed:.0?} + {each:.1?} a row, ")?;
        write!(f, "{rate:.0}/s, target {target:.0?}")?;
        let notes = [
            day.keys.map(|keys| format!("{keys} keys")),
            (day.hot_share > 0.0).then(|| format!("hot key {:.2}", day.hot_share)),
            (day.bad_share > 0.0).then(|| format!("1 bad in {:.0}", 1.0 / day.bad_share)),
            (*cap == 1).then(|| "no batches".to_owned()),
            (!day.round_trip.is_zero()).then(|| format!("round trip {:?}", day.round_trip)),
            (!day.has_labels).then(|| "unlabelled".to_owned()),
            day.doubles_at.is_finite().then(|| format!("doubles at {:.0}", day.doubles_at)),
            day.troubles.first().map(|(span, trouble)| format!("{trouble:.0?} {span:.1?}")),
        ];
        notes.iter().flatten().try_for_each(|note| write!(f, ", {note}"))
    }
}
