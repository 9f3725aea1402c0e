//! What holds for any input to any model: no panic, no NaN, and probabilities from 0 to 1.
//!
//! The fuzz target `model` includes this file, so it uses nothing but the library.

use std::fmt::Debug;

use pushpace::model::{
    Backlog, KsTest, LittlesLaw, MarkovChain, Network, Priorities, Queue, Scalability,
    ServiceOrder, ServiceTime, Station, TimeDistribution, erlang_b, erlang_c,
    gunther_mean_in_queue, knee_capacity, sakasegawa_mean_in_queue, system_time_at_depth,
    utilisation,
};

/// Each word becomes one choice, number or count.
pub type Words = [u64; 32];

const ROUNDING: f64 = 1e-9;

/// Panics if the model that these words describe misbehaves.
pub fn check(words: &Words) {
    let mut input = Input(words.iter().cycle());
    match input.choice(12) {
        0..=4 => queue(&mut input),
        5 => formulas(&mut input),
        6 => priorities(&mut input),
        7 => network(&mut input),
        8 => chain(&mut input),
        9 | 10 => backlog(&mut input),
        _ => fits(&mut input),
    }
}

struct Input<'a>(std::iter::Cycle<std::slice::Iter<'a, u64>>);

impl Input<'_> {
    fn word(&mut self) -> u64 {
        self.0.next().copied().unwrap_or_default()
    }

    fn choice(&mut self, options: usize) -> usize {
        (self.word() % options as u64) as usize
    }

    /// Mostly valid, and often at an edge.
    fn number(&mut self) -> f64 {
        const ODD: [f64; 12] =
            [0.0, 0.0, 1.0, 1.0, 0.5, 2.0, 1e-30, 1e30, 1e6, 1.0 - 1e-15, f64::NAN, f64::INFINITY];
        let word = self.word();
        let centred = (word >> 11) as f64 / (1_u64 << 52) as f64 - 1.0;
        match word % 32 {
            0 => f64::from_bits(word),
            1..=8 => ODD[(word >> 8) as usize % ODD.len()],
            9..=14 => 1e30_f64.powf(centred),
            15..=20 => 1e6_f64.powf(centred),
            _ => 10_f64.powf(centred),
        }
    }

    fn count(&mut self) -> usize {
        let word = self.word();
        let rest = (word >> 8) as usize;
        match word % 16 {
            0 => [0, 1_000_000_000, usize::MAX - 1, usize::MAX][rest % 4],
            1 => rest % 5000,
            2..=7 => 1 + rest % 100,
            _ => 1 + rest % 4,
        }
    }

    fn list<T>(&mut self, longest: usize, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..=self.choice(longest)).map(|_| item(self)).collect()
    }
}

#[track_caller]
fn magnitudes(values: &[f64], of: &impl Debug) {
    assert!(values.iter().all(|value| (0.0..=f64::MAX).contains(value)), "{values:?} of {of:?}");
}

#[track_caller]
fn probabilities(values: &[f64], of: &impl Debug) {
    let is_sane = |value| (0.0..=1.0 + ROUNDING).contains(value);
    assert!(values.iter().all(is_sane), "{values:?} of {of:?}");
}

#[track_caller]
fn time(time: &TimeDistribution, at: f64, of: &impl Debug) {
    let [median, tail] = [0.5, 0.99].map(|quantile| time.quantile(quantile).unwrap());
    magnitudes(&[time.mean(), median, tail], of);
    assert!(median <= tail * (1.0 + 1e-6), "{median} is above {tail} of {of:?}");
    probabilities(&[at, 0.0, time.mean()].map(|at| time.probability_over(at)), of);
}

fn queue(input: &mut Input) {
    let (mean, scv) = (input.number(), input.number());
    let service = match input.choice(7) {
        0 | 1 => ServiceTime::exponential(mean),
        2 => ServiceTime::constant(mean),
        3 => ServiceTime::erlang(mean, input.count() as u32),
        4 => ServiceTime::lognormal(mean, scv),
        5 => ServiceTime::hyperexponential(mean, scv),
        _ => ServiceTime::measured(input.list(4, Input::number))
            .unwrap_or(ServiceTime::constant(mean)),
    };
    let workers = input.count();
    let scale = if input.choice(2) == 0 { workers as f64 / service.mean() } else { 1.0 };
    let mut queue = Queue::new(input.number() * scale, service).workers(workers);
    if input.choice(2) == 0 {
        queue = queue.arrival_scv(input.number());
    }
    if input.choice(4) > 0 {
        queue = queue.capacity(input.count().saturating_sub(input.choice(2)));
    }
    if input.choice(5) == 0 {
        queue = queue.population(input.count());
    }
    let state = match input.choice(10) {
        0 => queue.separate().and_then(|one| one.solve()),
        1 => {
            let orders = [ServiceOrder::Lifo, ServiceOrder::Random, ServiceOrder::ProcessorSharing];
            queue = queue.order(orders[input.choice(3)]);
            queue.simulate(1000, input.word())
        }
        _ => queue.solve(),
    };
    let Ok(state) = state else { return };
    let first_states = (0..50).map(|inside| state.state_probability(inside)).sum();
    let shares = [
        first_states,
        state.state_probability(input.count()),
        state.full_probability(),
        state.loss_probability(),
        state.wait_probability(),
        state.utilisation(),
    ];
    probabilities(&shares, &queue);
    magnitudes(&[state.throughput(), state.mean_in_queue(), state.mean_in_system()], &queue);
    time(state.wait(), input.number(), &queue);
    time(state.system_time(), input.number(), &queue);
}

fn formulas(input: &mut Input) {
    let inputs @ (a, b, workers) = (input.number(), input.number(), input.count());
    let chances = [erlang_b(a, workers), erlang_c(a, workers)];
    probabilities(&chances.map(|chance| chance.unwrap_or(0.0)), &inputs);
    let sizes = [
        sakasegawa_mean_in_queue(a, workers),
        gunther_mean_in_queue(a, workers),
        utilisation(a, b, workers),
        knee_capacity(a, b, workers).map(|capacity| capacity as f64),
        LittlesLaw::from_throughput_and_time(a, b).map(|law| law.mean_count()),
        LittlesLaw::from_throughput_and_count(a, b).map(|law| law.mean_time()),
        LittlesLaw::from_count_and_time(a, b).map(|law| law.throughput()),
    ];
    magnitudes(&sizes.map(|size| size.unwrap_or(0.0)), &inputs);
    if let Ok(at_depth) = system_time_at_depth(workers, a, input.count()) {
        time(&at_depth, b, &inputs);
    }
}

fn priorities(input: &mut Input) {
    let mut queue = Priorities::new().preemptive(input.choice(2) == 0);
    let classes = input.list(3, |input| (input.number(), input.number()));
    for (load, mean) in &classes {
        queue = queue.class(load.min(load.recip()) / classes.len() as f64 / mean, *mean);
    }
    for class in queue.solve().unwrap_or_default() {
        probabilities(&[class.utilisation()], &queue);
        time(class.wait(), input.number(), &queue);
        time(class.system_time(), input.number(), &queue);
    }
}

fn network(input: &mut Input) {
    let station = |input: &mut Input| {
        Station::new("station", input.number()).visits(input.number()).workers(input.count())
    };
    let Ok(network) = Network::new(input.list(3, station)) else { return };
    let (users, think_time) = (input.count().min(300), input.number());
    let of = (&network, users, think_time);
    let closed = network.closed(users, think_time);
    if let Ok(state) = &closed {
        let counted = state.throughput() * (state.mean_response_time() + think_time);
        assert!((counted / users as f64 - 1.0).abs() < ROUNDING, "{counted} users in {of:?}");
    }
    for state in [closed, network.open(input.number())].into_iter().flatten() {
        for station in state.stations() {
            probabilities(&[station.utilisation()], &of);
            magnitudes(&[station.mean_in_system(), station.mean_time_per_visit()], &of);
        }
    }
}

fn chain(input: &mut Input) {
    let (states, continuous) = (1 + input.choice(5), input.choice(2) == 0);
    let mut row = |from: usize| {
        let weight = |to| match input.number() {
            weight if weight.is_finite() && !(continuous && to == from) => weight,
            _ => 0.0,
        };
        let mut row: Vec<f64> = (0..states).map(weight).collect();
        let total = if continuous { 1.0 } else { row.iter().sum() };
        row.iter_mut().for_each(|weight| *weight /= total);
        row
    };
    let rows: Vec<_> = (0..states).map(&mut row).collect();
    let build = if continuous { MarkovChain::continuous } else { MarkovChain::discrete };
    let Ok(chain) = build(&rows) else { return };
    let start: Vec<f64> = (0..states).map(|state| f64::from(state == 0)).collect();
    let later = input.number();
    let later = chain.distribution_at(&start, if continuous { later } else { later.floor() });
    for shares in [chain.stationary(), later].into_iter().flatten() {
        probabilities(&shares, &rows);
        assert!((shares.iter().sum::<f64>() - 1.0).abs() < ROUNDING, "{shares:?} of {rows:?}");
    }
    assert!(chain.period().is_none_or(|period| (1..=states).contains(&period)), "{rows:?}");
    let times = chain.mean_time_to(&[input.choice(states + 1)]).unwrap_or_default();
    magnitudes(&times.into_iter().flatten().collect::<Vec<_>>(), &rows);
}

fn backlog(input: &mut Input) {
    let (workers, mean) = (input.count(), input.number());
    let scale = if input.choice(2) == 0 { workers as f64 / mean } else { 1.0 };
    let arrival_rate = input.number() * scale;
    let mut backlog = Backlog::new(input.count(), arrival_rate, mean).workers(workers);
    if input.choice(3) > 0 {
        backlog = backlog.capacity(input.count());
    }
    let times = [backlog.time_to_clear(), backlog.time_to_fill(), backlog.time_to_reach(0)];
    for until in times.into_iter().flatten().flatten() {
        time(&until, input.number(), &backlog);
    }
    // Later times are allowed seconds of work, which would starve the other cases.
    let later = input.number().min(1000.0 / (arrival_rate + workers as f64 / mean));
    if let Ok(state) = backlog.at(later) {
        probabilities(&[state.empty_probability() + state.full_probability()], &(&backlog, later));
        magnitudes(&[state.mean_in_queue(), state.mean_in_system()], &(&backlog, later));
    }
}

fn fits(input: &mut Input) {
    let points = input.list(6, |input| (input.number(), input.number()));
    let given = Scalability::new(input.number(), input.number(), input.number());
    let fitted = [Scalability::fit(points.clone()), Scalability::fit_amdahl(points.clone())];
    for law in fitted.into_iter().chain([given]).flatten() {
        let at = input.number();
        assert!(!law.throughput(at).is_nan() && !law.latency(at).is_nan(), "{law:?} at {at}");
        magnitudes(&[law.max_throughput().unwrap_or(0.0)], &law);
    }
    if let Ok(test) = KsTest::exponential(points.iter().map(|point| point.1)) {
        probabilities(&[test.statistic()], &points);
    }
}
