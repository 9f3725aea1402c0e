//! The queues with Poisson arrivals and exponential service.

use pushpace::model::{Queue, ServiceTime, SteadyState, knee_capacity, system_time_at_depth};

use crate::reference::{Row, assert_close, table};

fn queue(arrival_rate: f64, service_rate: f64, workers: usize) -> Queue {
    Queue::new(arrival_rate, ServiceTime::exponential(1.0 / service_rate)).workers(workers)
}

fn queue_of(row: &Row) -> Queue {
    queue(row.number("lambda"), row.number("mu"), row.count("c"))
}

fn check_means(row: &Row, state: &SteadyState) {
    row.check("p0", state.empty_probability(), 1e-9);
    row.check("p_wait", state.wait_probability(), 1e-9);
    row.check("L", state.mean_in_system(), 1e-9);
    row.check("Lq", state.mean_in_queue(), 1e-9);
    row.check("W", state.system_time().mean(), 1e-9);
    row.check("Wq", state.wait().mean(), 1e-9);
}

fn check_quantiles(row: &Row, state: &SteadyState) {
    for (name, time) in [("sojourn", state.system_time()), ("wait", state.wait())] {
        for percent in [50, 90, 99] {
            let actual = time.quantile(f64::from(percent) / 100.0).unwrap();
            row.check(&format!("{name}_p{percent}"), actual, 1e-6);
        }
    }
}

#[test]
fn mmck_matches_the_reference() {
    for row in table("mmck.csv") {
        let state = queue_of(&row).capacity(row.count("K") - row.count("c")).solve().unwrap();
        check_means(&row, &state);
        check_quantiles(&row, &state);
        row.check("p_block", state.loss_probability(), 1e-9);
        row.check("p_block", state.state_probability(row.count("K")), 1e-9);
        row.check("throughput", state.throughput(), 1e-9);
    }
}

#[test]
fn mmc_matches_the_reference_with_no_bound_and_with_the_largest() {
    for row in table("mmc.csv") {
        for queue in [queue_of(&row), queue_of(&row).capacity(usize::MAX)] {
            let state = queue.solve().unwrap();
            check_means(&row, &state);
            check_quantiles(&row, &state);
        }
    }
}

#[test]
fn the_largest_queue_is_uniform_at_load_one_and_full_above_it() {
    let drain_time = usize::MAX as f64 / 8.0;
    for (arrival_rate, median) in [(8.0, drain_time / 2.0), (9.0, drain_time)] {
        let state = queue(arrival_rate, 1.0, 8).capacity(usize::MAX).solve().unwrap();
        assert_close(state.throughput(), 8.0, 1e-12);
        assert_close(state.system_time().mean(), median, 1e-9);
        assert_close(state.system_time().quantile(0.5).unwrap(), median, 1e-6);
    }
}

#[test]
fn system_time_is_the_mix_of_the_times_at_each_depth() {
    for workers in [1, 3] {
        let state = queue(2.5, 1.0, workers).capacity(9).solve().unwrap();
        let late = |inside| {
            let time = system_time_at_depth(workers, 1.0, inside).unwrap();
            state.state_probability(inside) * time.probability_over(4.0)
        };
        let mix = (0..workers + 9).map(late).sum::<f64>() / (1.0 - state.loss_probability());
        assert_close(state.system_time().probability_over(4.0), mix, 1e-12);
    }
}

#[test]
fn the_knee_is_the_best_of_all_capacities() {
    for workers in [1, 2, 8, 64] {
        for load in [0.1, 0.5, 0.9, 1.0, 1.1, 2.0, 50.0] {
            let arrival_rate = load * workers as f64;
            let power = |capacity| {
                let state = queue(arrival_rate, 1.0, workers).capacity(capacity).solve().unwrap();
                state.throughput().powi(4) / state.system_time().mean()
            };
            let best = (0..1000).map(power).fold(0.0, f64::max);
            let knee = knee_capacity(arrival_rate, 1.0, workers).unwrap();
            assert_close(power(knee), best, 1e-12);
        }
    }
}

#[test]
fn finite_populations_match_the_reference() {
    for row in table("finite_source.csv") {
        let queue = queue(row.number("lambda_per_source"), row.number("mu"), row.count("c"));
        let queue = queue.capacity(row.count("K") - row.count("c")).population(row.count("N"));
        let state = queue.solve().unwrap();
        check_means(&row, &state);
        row.check("p_full", state.full_probability(), 1e-9);
        row.check("p_block", state.loss_probability(), 1e-9);
        row.check("throughput", state.throughput(), 1e-9);
        row.check("utilisation", state.utilisation(), 1e-9);
    }
}

#[test]
fn one_worker_gives_the_worked_examples() {
    let light = queue(1200.0 / 3600.0, 1.0, 1).solve().unwrap();
    assert_close(light.system_time().mean(), 1.5, 1e-9);
    assert_close(light.system_time().quantile(0.9).unwrap(), 3.4539, 2e-5);
    let more_than_three: f64 = (4..200).map(|inside| light.state_probability(inside)).sum();
    assert_close(more_than_three, 3.0_f64.powi(-4), 1e-9);

    let heavy = queue(3500.0 / 3600.0, 1.0, 1).solve().unwrap();
    assert_close(heavy.mean_in_system(), 35.0, 1e-9);
    assert_close(heavy.system_time().mean(), 36.0, 1e-9);
    assert_close(heavy.system_time().quantile(0.9).unwrap(), 82.893, 1e-5);
}

#[test]
fn a_shared_queue_beats_separate_ones_as_in_the_worked_examples() {
    let hourly = |items: f64, workers| queue(items / 3600.0, 1.0 / 15.0, workers);
    let examples = [
        (queue(2.5, 1.0, 5), 1.0521485, 2.0),
        (hourly(240.0, 2), 20.0, 30.0),
        (hourly(960.0, 8), 15.2214, 30.0),
    ];
    for (queue, shared, separate) in examples {
        assert_close(queue.solve().unwrap().system_time().mean(), shared, 5e-6);
        let one = queue.separate().unwrap().solve().unwrap();
        assert_close(one.system_time().mean(), separate, 1e-9);
    }
}

#[test]
fn separating_divides_places_sources_and_variability() {
    let shared = queue(2.0, 1.0, 4).capacity(9);
    let one = queue(0.5, 1.0, 1).capacity(3).arrival_scv(2.0);
    assert_eq!(shared.clone().arrival_scv(5.0).separate(), Ok(one));
    let one = queue(2.0, 1.0, 1).capacity(3).population(5);
    assert_eq!(shared.clone().population(20).separate(), Ok(one));
    assert!(shared.population(21).separate().is_err());
}

#[test]
fn with_a_worker_for_every_item_the_number_inside_is_poisson() {
    for service in [ServiceTime::exponential(0.25), ServiceTime::lognormal(0.25, 4.0)] {
        let state = Queue::new(3.0, service).workers(usize::MAX).solve().unwrap();
        assert_close(state.empty_probability(), 0.472367, 2e-6);
        assert_close(state.state_probability(2), (-0.75_f64).exp() * 0.75 * 0.75 / 2.0, 1e-9);
        assert_close(state.mean_in_system(), 0.75, 1e-9);
        assert_eq!((state.wait_probability(), state.wait().quantile(0.99)), (0.0, Ok(0.0)));
    }
}
