//! Extreme and invalid inputs get an answer or an error, at once.

use proptest::prelude::any;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use pushpace::model::{ModelError, Queue, ServiceTime};

use crate::reference::assert_close;
use crate::sanity;

fn services() -> [ServiceTime; 3] {
    [ServiceTime::exponential(1.0), ServiceTime::constant(1.0), ServiceTime::lognormal(1.0, 4.0)]
}

fn refused_input(queue: Queue) -> String {
    match queue.solve() {
        Err(ModelError::Invalid(error)) => error.setting().to_owned(),
        other => panic!("{queue:?} gave {other:?}"),
    }
}

#[test]
fn any_input_gets_a_sane_answer_or_an_error() {
    let defaults = Config::default();
    let config = Config {
        cases: defaults.cases.max(3000),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..defaults
    };
    let outcome = TestRunner::new(config).run(&any::<sanity::Words>(), |words| {
        sanity::check(&words);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_load_of_exactly_one_is_unstable_unless_the_queue_is_bounded() {
    for service in services() {
        let queue = Queue::new(8.0, service).workers(8);
        assert!(matches!(queue.solve(), Err(ModelError::Unstable { .. })));
        for capacity in [1_000_000_000, usize::MAX] {
            let state = queue.clone().capacity(capacity).solve().unwrap();
            let half_full = capacity as f64 / 2.0;
            assert_close(state.mean_in_queue(), half_full, 1e-6);
            assert_close(state.system_time().quantile(0.5).unwrap(), half_full / 8.0, 0.01);
        }
    }
}

#[test]
fn rounding_does_not_hide_a_load_of_one() {
    let queue = Queue::new(49.0, ServiceTime::exponential(1.0 / 49.0));
    assert!(matches!(queue.solve(), Err(ModelError::Unstable { load: 1.0, .. })));
}

#[test]
fn a_huge_capacity_is_as_good_as_none_under_full_load() {
    for service in services() {
        let queue = Queue::new(7.0, service).workers(8).arrival_scv(2.0);
        let unbounded = queue.solve().unwrap().mean_in_queue();
        for capacity in [1_000_000_000, usize::MAX] {
            let state = queue.clone().capacity(capacity).solve().unwrap();
            assert_close(state.mean_in_queue(), unbounded, 1e-6);
            assert_eq!(state.loss_probability(), 0.0);
        }
    }
}

#[test]
fn a_bad_input_is_named() {
    let service = ServiceTime::exponential;
    for bad in [0.0, -1.0, f64::NAN, f64::INFINITY, 1e300] {
        assert_eq!(refused_input(Queue::new(bad, service(1.0))), "arrival rate");
        assert_eq!(refused_input(Queue::new(1.0, service(bad))), "mean service time");
    }
    let queue = || Queue::new(0.5, service(1.0));
    assert_eq!(refused_input(queue().workers(0)), "workers");
    assert_eq!(refused_input(queue().arrival_scv(f64::NAN)), "arrival scv");
    assert_eq!(refused_input(Queue::new(0.5, ServiceTime::erlang(1.0, 0))), "service scv");
}

#[test]
fn sizes_past_the_limits_are_refused() {
    let queue = |rate| Queue::new(rate, ServiceTime::exponential(1.0)).workers(usize::MAX);
    assert_eq!(refused_input(queue(2e9)), "busy workers");
    assert_eq!(refused_input(queue(1.0).population(10_000_001)), "population");
    assert_eq!(refused_input(queue(1e9).arrival_scv(1e6)), "arrival scv");
    assert!(queue(1.0).simulate(usize::MAX, 0).is_err());
}
