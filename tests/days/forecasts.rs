//! Whether what the monitor says at each second of a day comes true, by the time from publishing.
//!
//! A few dozen days run by default. For more, and then for one of them second by second:
//!
//! ```sh
//! PUSHPACE_SEEDS=1000..1500 cargo test --test days forecasts::simulated -- --nocapture
//! PUSHPACE_SEEDS=1007..1008 cargo test --test days forecasts::simulated -- --nocapture
//! ```

use std::ops::Range;
use std::time::Duration;

use pushpace::forecast::{Health, Prediction};
use pushpace::sim::{Broker, Call, Job, Reply, Simulation, Source};
use pushpace::{Batch, Buffer, Snapshot};

use crate::case::{Case, seeds};
use crate::consumer;
use crate::model::{Store, Trouble, quantile};

/// A forecast is held against the messages of the next half second, or the next ten if that is more.
const SOON: (Duration, usize) = (Duration::from_millis(500), 10);

/// What the monitor said at one second.
struct Said {
    at: Duration,
    prediction: Option<Prediction>,
    health: Health,
}

impl Said {
    fn of(snapshot: &Snapshot) -> Self {
        let prediction = snapshot.forecast().next_item();
        Self { at: snapshot.uptime(), prediction, health: snapshot.health() }
    }
}

fn on_tokio(case: &Case) -> (Store, Vec<Said>) {
    let mut said = Vec::new();
    let store = consumer::run(case, |at, monitor| {
        said.push(Said { at, prediction: monitor.predict(), health: monitor.health() });
    });
    (store, said)
}

fn simulated(case: &Case) -> (Store, Vec<Said>) {
    let (day, mut said) = (&case.day, Vec::new());
    let mut buffer = Buffer::builder("rows").workers(case.workers).target(case.target);
    if day.keys.is_some() {
        buffer = buffer.key(Job::key);
    }
    if case.cap > 1 {
        buffer = buffer.batches(Batch::up_to(case.cap)).simulated();
    }
    let mut store = Store::new(day, case.seed);
    let jobs: Vec<_> = store.messages.iter().map(|message| day.job(message)).collect();
    let insert = |call: &Call| {
        let rows: Vec<_> = call.jobs().map(|(row, _)| row as usize).collect();
        let (took, answer) = store.call(call.now(), &rows);
        day.result(answer)
            .map_or_else(|error| Reply::failure(took, error), |()| Reply::success(took))
    };
    let watch = |it: &Snapshot| said.extend((it.uptime() < day.length).then(|| Said::of(it)));
    let simulation = Simulation::new(buffer).source(Source::Pull(Broker::new(day.round_trip)));
    simulation.timer_tick(Duration::from_millis(1)).run_watched(jobs, insert, watch).unwrap();
    (store, said)
}

/// How many, of how many.
#[derive(Clone, Copy, Default)]
struct Share(f64, f64);

impl Share {
    fn add(&mut self, part: impl Into<f64>) {
        (self.0, self.1) = (self.0 + part.into(), self.1 + 1.0);
    }

    fn plus(self, other: &Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }

    fn percent(self) -> f64 {
        100.0 * self.0 / self.1
    }
}

#[derive(Clone, Copy, Default)]
struct Marks {
    has_forecast: Share,
    is_near: Share,
    /// With each second counted alike, and with each message.
    covered: Share,
    covered_messages: Share,
    /// Of the seconds that follow four in which a fifth of the messages were late.
    is_healthy_though_late: Share,
    /// Of those that follow ten in which none was. A state that was never healthy would be no use.
    is_healthy_on_time: Share,
}

/// What became of a day's good messages.
struct Truth {
    /// From publishing to storing, in the order of publishing.
    stays: Vec<Range<Duration>>,
    /// For each second: of the messages that were stored or passed their target in it, the late ones.
    late: Vec<Share>,
}

impl Truth {
    fn of(case: &Case, store: &Store) -> Self {
        let (mut stays, mut late) = (Vec::new(), vec![Share::default(); 64]);
        for (message, stored) in store.messages.iter().zip(&store.stored) {
            if !message.is_bad {
                let (stored, due) =
                    (stored.unwrap_or(Duration::MAX), message.published + case.target);
                late[stored.min(due).as_secs() as usize].add(stored > due);
                stays.push(message.published..stored);
            }
        }
        Self { stays, late }
    }

    /// The times of the messages published just after `at`, but for those that trouble caught.
    fn times_after(&self, case: &Case, at: Duration) -> Vec<Duration> {
        let place = |time| self.stays.partition_point(|stay| stay.start < time);
        let end = place(at + SOON.0).max(place(at) + SOON.1).min(self.stays.len());
        let trouble = case.day.troubles.iter().find(|it| !matches!(it.1, Trouble::Burst(_)));
        let is_clear = |stay: &&Range<Duration>| {
            trouble.is_none_or(|(span, _)| stay.end <= span.start || span.end <= stay.start)
        };
        self.stays[place(at)..end].iter().filter(is_clear).map(|it| it.end - it.start).collect()
    }

    fn late_percent(&self, at: Duration, seconds: usize) -> Option<f64> {
        let end = at.as_secs() as usize;
        Some(
            self.late[end.checked_sub(seconds)?..end]
                .iter()
                .fold(Share::default(), Share::plus)
                .percent(),
        )
    }
}

impl Marks {
    fn add(&mut self, case: &Case, truth: &Truth, said: &Said, in_detail: bool) {
        let times = truth.times_after(case, said.at);
        let p50 = quantile(times.iter().copied(), 0.5);
        if !times.is_empty() {
            self.has_forecast.add(said.prediction.is_some());
        }
        if let Some(prediction) = said.prediction.filter(|_| !times.is_empty()) {
            self.is_near.add(prediction.p50().abs_diff(p50) <= p50.mul_f64(0.3));
            let p90 = prediction.p90();
            let covered = times.iter().filter(|&&time| time <= p90).count() as f64;
            self.covered.add(covered / times.len() as f64);
            self.covered_messages = self.covered_messages.plus(&Share(covered, times.len() as f64));
        }
        let is_healthy = said.health == Health::Healthy;
        if truth.late_percent(said.at, 4) >= Some(20.0) {
            self.is_healthy_though_late.add(is_healthy);
        } else if truth.late_percent(said.at, 10) == Some(0.0) {
            self.is_healthy_on_time.add(is_healthy);
        }
        if in_detail {
            let Said { at, prediction, health } = said;
            let prediction = prediction.map(|it| it.to_string()).unwrap_or_default();
            let p90 = quantile(times.into_iter(), 0.9);
            println!("{at:?}: {health}, {prediction}; observed p50 {p50:?}, p90 {p90:?}");
        }
    }

    fn shares(&self) -> [Share; 6] {
        let Self { has_forecast, is_near, covered, covered_messages, .. } = *self;
        let (late, on_time) = (self.is_healthy_though_late, self.is_healthy_on_time);
        [has_forecast, is_near, covered, covered_messages, late, on_time]
    }
}

/// Returns the share of seconds with a near p50, and the coverage by message.
fn judge(seeds: Range<u64>, run: fn(&Case) -> (Store, Vec<Said>)) {
    let (in_detail, mut all) = (seeds.end - seeds.start == 1, [Share::default(); 6]);
    for case in seeds.map(Case::wide) {
        let ((store, said), mut marks) = (run(&case), Marks::default());
        let truth = Truth::of(&case, &store);
        for said in said.iter().filter(|said| said.at < case.day.length) {
            marks.add(&case, &truth, said, in_detail);
        }
        all = std::array::from_fn(|index| all[index].plus(&marks.shares()[index]));
        println!("{:3.0?} {case}", marks.shares().map(Share::percent));
    }
    let [has_forecast, is_near, covered, covered_messages, late, on_time] = all.map(Share::percent);
    println!(
        "a forecast in {has_forecast:.1}% of seconds, its p50 within 30% in {is_near:.1}%, and its \
         p90 covers {covered:.1}% ({covered_messages:.1}% by message); healthy in {late:.1}% of \
         seconds after lateness, and in {on_time:.1}% after none"
    );
    assert!(has_forecast >= 98.0 && (85.0..=95.0).contains(&covered));
    assert!(late <= 2.0 && on_time >= 90.0);
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn simulated_days_have_a_forecast_that_covers_and_a_true_state() {
    judge(seeds(1000..1016), simulated);
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn days_on_tokio_do_too() {
    judge(seeds(400..404), on_tokio);
}
