//! The goals of batch sizing on random stores, with the sizer told only the target and a cap.
//!
//! `tests/goals.sh` runs ten cases of each. For others, and every figure:
//!
//! ```sh
//! PUSHPACE_SEEDS=1000..1040 cargo test --release --test batches goals -- --include-ignored --nocapture
//! ```

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pushpace::pull::{MemorySource, Retry};
use pushpace::{Batch, Buffer, CircuitBreaker};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::{Instant, sleep};

use crate::store::{CAP, Feed, Shape, Store, TARGET};
use crate::support::{ms, secs};

const MOST_LATE: f64 = 0.015;

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("PUSHPACE_SEEDS") else { return 0..2 };
    let (start, end) = range.split_once("..").expect("PUSHPACE_SEEDS is a range, such as 0..40");
    start.parse().unwrap()..end.parse().unwrap()
}

/// The cases of one goal. It fails at the end, so that every case is seen.
#[derive(Default)]
struct Cases {
    figures: Vec<(f64, f64)>,
    misses: Vec<String>,
}

impl Cases {
    fn add(&mut self, ratio: f64, late: f64, is_met: bool, case: impl std::fmt::Debug) {
        self.figures.push((ratio, late));
        if !is_met {
            self.misses.push(format!("{ratio:.3}, {:.2}% late: {case:.3?}", 100.0 * late));
        }
    }

    fn judge(mut self, goal: &str) {
        self.figures.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (count, misses) = (self.figures.len(), self.misses.len());
        let [least, median, most] = [0, count / 2, count - 1].map(|at| self.figures[at].0);
        let late = 100.0 * self.figures.iter().map(|it| it.1).fold(0.0, f64::max);
        println!(
            "{goal}: {least:.3} to {most:.3}, median {median:.3}; at most {late:.2}% late; \
             {misses} of {count} miss"
        );
        assert!(misses * 10 <= count, "over one in ten miss:\n{}", self.misses.join("\n"));
    }
}

/// The throughput under a backlog as a share of the best fixed size's, and the late share.
async fn against_best(store: &Store, feed: Feed) -> (f64, f64) {
    let run = store.run(Batch::up_to(CAP), feed).await;
    match feed {
        // A backlog at a broker is late at any size, so there the best size is simply the fastest.
        Feed::Broker => (run.throughput / store.best_throughput(1.0), 0.0),
        _ => (run.throughput / store.best_throughput(0.01), run.late()),
    }
}

async fn backlog(shape: Shape, feed: Feed, goal: f64) {
    let mut cases = Cases::default();
    for store in seeds().map(|seed| Store::random(seed, shape)) {
        let (ratio, late) = against_best(&store, feed).await;
        cases.add(ratio, late, ratio >= goal && late <= MOST_LATE, store);
    }
    cases.judge(&format!("throughput to the best fixed size, {shape:?} from a {feed:?}"));
}

macro_rules! backlogs {
    ($($name:ident: $shape:ident, $feed:ident, $goal:literal;)*) => {$(
        #[tokio::test(start_paused = true)]
        #[ignore = "tests/goals.sh runs it"]
        async fn $name() {
            backlog(Shape::$shape, Feed::$feed, $goal).await;
        }
    )*};
}

backlogs! {
    a_stream_of_linear_cost: Linear, Stream, 0.95;
    a_stream_where_large_batches_hurt: Crowded, Stream, 0.95;
    a_stream_whose_cost_changes_tenfold: Tenfold, Stream, 1.3;
    a_broker_of_linear_cost: Linear, Broker, 0.92;
    a_broker_where_large_batches_hurt: Crowded, Broker, 0.92;
    a_broker_whose_cost_changes_tenfold: Tenfold, Broker, 0.85;
}

async fn assert_near_best(seed: u64, shape: Shape, feed: Feed) {
    let store = Store::random(seed, shape);
    let (ratio, late) = against_best(&store, feed).await;
    assert!(ratio >= 0.9 && late <= MOST_LATE, "{ratio:.3}, {late:.3} late: {store:.3?}");
}

#[tokio::test(start_paused = true)]
async fn an_early_late_call_does_not_keep_batches_small() {
    // Both have a large fixed part, and a late call among their first dozen.
    assert_near_best(6018, Shape::Linear, Feed::Stream).await;
    assert_near_best(6007, Shape::Crowded, Feed::Broker).await;
}

#[tokio::test(start_paused = true)]
async fn a_store_with_no_noise_reads_as_on_time() {
    assert_near_best(6016, Shape::Linear, Feed::Stream).await;
}

/// A store, and from 5 to 70% of what it can serve.
fn light_load(seed: u64) -> (Store, f64) {
    let store = Store::random(seed, [Shape::Linear, Shape::Crowded][seed as usize % 2]);
    let share = Pcg64Mcg::seed_from_u64(seed + 1).random_range(0.05..0.7);
    (store, (share * store.best_throughput(0.01)).min(100.0))
}

#[tokio::test(start_paused = true)]
#[ignore = "tests/goals.sh runs it"]
async fn below_capacity_it_is_as_quick_as_taking_whatever_waits() {
    let mut cases = Cases::default();
    for (store, rate) in seeds().map(light_load) {
        let ours = store.run(Batch::up_to(CAP), Feed::Poisson(rate)).await;
        let ratio =
            ours.median() / store.run(Batch::fixed(CAP), Feed::Poisson(rate)).await.median();
        cases.add(ratio, ours.late(), ratio <= 1.1, (store, rate));
    }
    cases.judge("median latency to that of taking whatever waits");
}

#[tokio::test(start_paused = true)]
#[ignore = "tests/goals.sh runs it"]
async fn filling_makes_as_few_calls_as_the_best_size_and_linger() {
    let mut cases = Cases::default();
    for (store, rate) in seeds().map(light_load) {
        let mut fewest = f64::INFINITY;
        // A size just above what a linger gathers, or none that matters.
        for slack in [1.1, f64::INFINITY] {
            let (mut low, mut high) = (0.0, 1.0);
            for _ in 0..6 {
                let share = f64::midpoint(low, high);
                let size = ((slack * rate * share) as usize).clamp(1, CAP);
                let batch = Batch::fixed(size).linger(TARGET.mul_f64(share));
                let run = store.run(batch, Feed::Poisson(rate)).await;
                if run.late() <= 0.01 {
                    (low, fewest) = (share, fewest.min(run.calls()));
                } else {
                    high = share;
                }
            }
        }
        // At some loads no linger holds the target, and there is nothing to compare with.
        if fewest.is_finite() {
            let ours = store.run(Batch::up_to(CAP).fill(), Feed::Poisson(rate)).await;
            let ratio = ours.calls() / fewest;
            cases.add(ratio, ours.late(), ratio <= 1.1 && ours.late() <= MOST_LATE, (store, rate));
        }
    }
    cases.judge("calls to those of the best size and linger");
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Order {
    number: u32,
    customer: u32,
    is_poison: bool,
}

#[tokio::test(start_paused = true)]
async fn poison_is_found_cheaply_through_an_outage_and_a_hot_key() {
    const ATTEMPTS: u32 = 3;
    let mut cases = Cases::default();
    for seed in seeds() {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let (size, workers) = (1_usize << rng.random_range(4..10), rng.random_range(1..=4));
        let outage_starts = ms(rng.random_range(100..1000));
        let outage = outage_starts..outage_starts + secs(rng.random_range(1..60));
        let order = |number| Order {
            number,
            customer: if rng.random_bool(0.2) { 0 } else { rng.random_range(1..5000) },
            is_poison: rng.random_ratio(1, 2000),
        };
        let orders: Vec<_> = (0..20_000).map(order).collect();
        let poison: BTreeSet<_> = orders.iter().copied().filter(|it| it.is_poison).collect();

        let (queue, start) = (MemorySource::from_iter(orders), Instant::now());
        let failed_calls = Arc::new(AtomicU64::new(0));
        let (failed, down) = (Arc::clone(&failed_calls), outage.clone());
        let handler = move |orders: Vec<Order>| {
            let is_down = down.contains(&start.elapsed());
            let has_poison = orders.iter().any(|order| order.is_poison);
            failed.fetch_add(
                u64::from(has_poison && !is_down && orders.len() > 1),
                Ordering::Relaxed,
            );
            async move {
                sleep(ms(5 + orders.len() as u64 / 4)).await;
                if is_down || has_poison { Err("the insert failed") } else { Ok(()) }
            }
        };
        let buffer = Buffer::builder("orders").workers(workers).key(|order: &Order| order.customer);
        let consumer = buffer.circuit_breaker(CircuitBreaker::new()).pull(queue.clone()).unwrap();
        let consumer = consumer.retry(Retry::new().attempts(ATTEMPTS)).batches(Batch::fixed(size));
        consumer.run_until(queue.drained(), handler).await.unwrap();

        // A batch that fails whole is replaced by two calls.
        let extra = 2.0 * failed_calls.load(Ordering::Relaxed) as f64 / poison.len() as f64;
        let ratio = extra / (2.0 * f64::from(size.ilog2()));
        let dead: BTreeSet<_> = queue.dead_letters().into_iter().collect();
        let case = (seed, size, workers, outage, dead.len(), poison.len());
        cases.add(ratio, 0.0, ratio <= 1.0 && dead == poison, case);
    }
    cases.judge("extra calls for each poison item, to 2 log2(size)");
}
