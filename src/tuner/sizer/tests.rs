//! One worker and a backlog, with costs that the tests know.

use std::time::Duration;

use super::*;
use crate::time::MILLISECOND;

const TARGET: Duration = Duration::from_millis(100);

fn settings(target: Option<Duration>) -> Settings {
    Settings { target: target.map(Target::new), ..Settings::default() }
}

struct Worker {
    sizer: Sizer,
    now: Nanos,
}

impl Worker {
    fn new(batch: Batch, target: Option<Duration>) -> Self {
        Self { sizer: Sizer::new(batch, &settings(target)), now: 0 }
    }

    fn at_a_broker(cap: usize) -> Self {
        let settings = Settings { source_waits: true, ..settings(Some(TARGET)) };
        Self { sizer: Sizer::new(Batch::up_to(cap), &settings), now: 0 }
    }

    /// Makes full calls that take `cost` milliseconds, and returns their sizes.
    fn call(&mut self, calls: usize, cost: impl Fn(f64) -> f64) -> Vec<usize> {
        let call = |_| {
            let size = self.sizer.plan().size;
            let took = nearest(cost(size as f64) * MILLISECOND as f64);
            self.sizer.on_start(self.now, size, Departure::Full);
            self.now += took;
            self.sizer.on_success(self.now, size, 0, took);
            size
        };
        (0..calls).map(call).collect()
    }

    #[track_caller]
    fn assert_size(&self, range: std::ops::RangeInclusive<usize>) {
        let stats = self.sizer.stats();
        assert!(range.contains(&stats.size()), "{stats}");
    }
}

fn linear(items: f64) -> f64 {
    20.0 + 0.1 * items
}

#[test]
fn it_grows_to_the_largest_size_on_time_and_is_never_late() {
    let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
    let sizes = worker.call(200, linear);
    assert!(sizes[10] > 400 && sizes.iter().all(|&size| size <= 800), "{sizes:?}");
    worker.assert_size(740..=800);
    let cost = worker.sizer.stats().cost(300).map(nanos).unwrap();
    assert!(cost.abs_diff(50 * MILLISECOND) < MILLISECOND, "{cost}");
    assert_eq!(worker.sizer.stats().peak(), None);
}

#[test]
fn it_stays_at_the_peak_with_or_without_a_target() {
    for target in [Some(TARGET), None] {
        let mut worker = Worker::new(Batch::up_to(1000), target);
        // The peak is at √(1 ÷ 0.0004) = 50.
        worker.call(200, |items| 1.0 + 0.01 * items + 0.0004 * items * items);
        worker.assert_size(45..=62);
        let mut worker = Worker::new(Batch::up_to(1000), target);
        worker.call(400, |items| 2.0 + 0.02 * items + 0.1 * (items - 100.0).max(0.0));
        worker.assert_size(88..=112);
    }
}

#[test]
fn one_late_call_shows_a_slowdown_and_one_quick_call_its_end() {
    let slow = |items| 20.0 + items;
    let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
    worker.call(200, linear);
    let sizes = worker.call(50, slow);
    assert!(sizes[1..].iter().all(|&size| (35..=80).contains(&size)), "{sizes:?}");
    worker.call(1, linear);
    worker.assert_size(600..=800);
}

#[test]
fn one_slow_call_costs_one_small_batch() {
    let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
    worker.call(200, linear);
    worker.call(1, |items| 5.0 * linear(items));
    worker.call(1, linear);
    worker.assert_size(700..=800);
}

#[test]
fn a_target_that_no_size_holds_still_gets_batches() {
    let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
    worker.call(100, |items| 200.0 + items);
    worker.assert_size(180..=220);
}

#[test]
fn it_leaves_a_size_of_one_whatever_share_of_the_target_that_takes() {
    for fixed in [10.0, 30.0, 50.0, 70.0] {
        let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
        worker.call(50, |items| fixed + 0.5 * items);
        worker.assert_size(25..=180);
    }
    // Where a second item makes a call late, it is seldom tried.
    let sizes = Worker::new(Batch::up_to(5000), Some(TARGET)).call(2000, |items| 60.0 * items);
    assert!(sizes.iter().filter(|&&size| size > 1).count() < 10);
}

#[test]
fn a_fixed_size_never_moves() {
    let mut worker = Worker::new(Batch::fixed(64), Some(TARGET));
    assert_eq!(worker.call(50, |items| items * items), [64; 50]);
}

#[test]
fn a_new_target_applies_at_once() {
    let mut worker = Worker::new(Batch::up_to(5000), Some(TARGET));
    worker.call(200, linear);
    worker.sizer.configure(&settings(Some(TARGET / 2)));
    worker.assert_size(250..=300);
    worker.sizer.configure(&settings(None));
    worker.assert_size(5000..=5000);
}

#[test]
fn a_batch_waits_only_if_it_is_told_to() {
    let wait = |batch| {
        let mut worker = Worker::new(batch, Some(TARGET));
        worker.call(200, linear);
        worker.sizer.plan().linger(&batch, 100) / MILLISECOND
    };
    let batch = Batch::up_to(5000);
    assert_eq!(wait(batch), 0);
    assert_eq!(wait(batch.linger(TARGET * 3)), 300);
    // 100 items take 30 ms.
    assert!((64..70).contains(&wait(batch.fill())));
    assert_eq!(wait(batch.fill().linger(TARGET / 10)), 10);
}

#[test]
fn extreme_settings_and_times_give_a_size_within_the_cap() {
    for cap in [1, 2, usize::MAX] {
        for target in [None, Some(Duration::from_nanos(1)), Some(Duration::MAX)] {
            for cost in [0.0, 1e9] {
                let mut worker = Worker::new(Batch::up_to(cap).fill(), target);
                let sizes = worker.call(100, |_| cost);
                assert!(sizes.iter().all(|size| (1..=cap).contains(size)), "{sizes:?}");
            }
        }
    }
}

#[test]
fn from_publishing_it_takes_the_smallest_size_that_is_about_as_cheap_as_any() {
    // 1,000 rows cost 2.005 ms each, and 77 rows 3% more.
    let mut worker = Worker::at_a_broker(1000);
    worker.call(200, |items| 5.0 + 2.0 * items);
    worker.assert_size(45..=90);
    // The target would allow only 20.
    let mut worker = Worker::at_a_broker(1000);
    worker.call(200, |items| 80.0 + items);
    worker.assert_size(650..=850);
}

#[test]
fn from_publishing_a_slowdown_costs_little_throughput_and_ends_with_one_call() {
    let usual = |items| 40.0 + items;
    let mut worker = Worker::at_a_broker(1000);
    worker.call(100, usual);
    let sizes = worker.call(10, |items| 4.0 * usual(items));
    assert!(sizes[1..].iter().all(|size| (120..=450).contains(size)), "{sizes:?}");
    worker.call(1, usual);
    worker.assert_size(500..=700);
}

#[test]
fn a_first_batch_that_is_far_too_large_is_not_followed_by_a_larger_one() {
    let sizes = Worker::at_a_broker(1000).call(100, |items| 25.0 + 2.0 * items + items * items);
    assert!(sizes[1..].iter().all(|&size| size <= 32) && sizes[99] < 10, "{sizes:?}");
}

#[test]
fn bad_rows_make_batches_smaller_until_they_are_gone() {
    let mut worker = Worker::at_a_broker(1000);
    worker.call(20, linear);
    for _ in 0..500 {
        worker.sizer.on_failure(worker.now, 100, 0, Outcome::Failed, true);
        worker.call(2, linear);
    }
    worker.assert_size(5..=200);
    worker.call(8000, linear);
    worker.assert_size(700..=1000);
}

#[test]
fn calls_that_hang_in_an_outage_do_not_keep_batches_small() {
    let mut worker = Worker::at_a_broker(1000);
    worker.call(20, linear);
    for size in [900, 225, 56, 14] {
        worker.now += 5000 * MILLISECOND;
        worker.sizer.on_failure(worker.now, size, 5000 * MILLISECOND, Outcome::TimedOut, false);
    }
    worker.call(5, linear);
    worker.assert_size(700..=1000);
}
