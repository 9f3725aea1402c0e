//! A queue from a given start.

use pushpace::model::{Backlog, MarkovChain, Queue, ServiceTime, system_time_at_depth};

use crate::markov::queue_chain;
use crate::reference::{Row, assert_close, table};

fn backlog_of(row: &Row) -> Backlog {
    let backlog = Backlog::new(row.count("n0"), row.number("lambda"), 1.0 / row.number("mu"));
    backlog.workers(row.count("c")).capacity(row.count("K") - row.count("c"))
}

#[test]
fn later_states_match_the_reference() {
    for row in table("transient.csv") {
        let state = backlog_of(&row).at(row.number("t")).unwrap();
        row.check("L", state.mean_in_system(), 1e-9);
        row.check("Lq", state.mean_in_queue(), 1e-9);
        row.check("p_empty", state.empty_probability(), 1e-9);
        row.check("p_full", state.full_probability(), 1e-9);
    }
}

#[test]
fn much_later_it_is_in_its_steady_state() {
    let steady = Queue::new(2.0, ServiceTime::exponential(1.0)).workers(8).solve().unwrap();
    let state = Backlog::new(30, 2.0, 1.0).workers(8).at(1e12).unwrap();
    assert_close(state.mean_in_queue(), steady.mean_in_queue(), 1e-9);
}

#[test]
fn mean_times_are_those_of_the_general_chain() {
    for row in table("transient.csv") {
        for goal in [0, row.count("c"), row.count("K") / 2, row.count("K")] {
            let expected = queue_chain(&row).mean_time_to(&[goal]).unwrap()[row.count("n0")];
            match backlog_of(&row).time_to_reach(goal).unwrap() {
                Some(time) => assert_close(time.mean(), expected.unwrap(), 1e-9),
                None => assert!(expected.unwrap() > 1e30, "{goal} {row:?}"),
            }
        }
    }
}

#[test]
fn quantiles_are_those_of_a_chain_that_stops_at_the_goal() {
    for (rate, start, goal) in [(2.0, 25, 3), (2.9, 9, 0), (4.0, 1, 30), (2.0, 12, 30), (3.0, 5, 6)]
    {
        let rates = |from: usize| {
            let weight = |to: usize| match to {
                _ if from == goal => 0.0,
                _ => {
                    f64::from(to == from + 1) * rate
                        + f64::from(to + 1 == from) * from.min(3) as f64
                }
            };
            (0..=30).map(weight).collect::<Vec<_>>()
        };
        let chain = MarkovChain::continuous((0..=30).map(rates)).unwrap();
        let shares: Vec<f64> = (0..=30).map(|state| f64::from(state == start)).collect();
        let backlog = Backlog::new(start, rate, 1.0).workers(3).capacity(27);
        let time = backlog.time_to_reach(goal).unwrap().unwrap();
        for quantile in [0.01, 0.5, 0.99] {
            let then = chain.distribution_at(&shares, time.quantile(quantile).unwrap()).unwrap();
            assert_close(then[goal], quantile, 1e-6);
        }
    }
}

#[test]
fn with_no_arrivals_clearing_is_an_erlang_time() {
    for inside in [2, 50, 800, 1000, 100_000, 10_000_000_000] {
        let cleared = Backlog::new(inside, 0.0, 0.1).time_to_clear().unwrap().unwrap();
        let erlang = system_time_at_depth(1, 0.1, inside - 2).unwrap();
        assert_close(cleared.quantile(0.99).unwrap(), erlang.quantile(0.99).unwrap(), 1e-6);
    }
}

#[test]
fn a_backlog_of_millions_clears_at_the_spare_rate() {
    let backlog = Backlog::new(2_000_008, 30.0, 0.2).workers(8);
    let time = backlog.time_to_clear().unwrap().unwrap();
    assert_close(time.mean(), 200_000.0, 1e-9);
    // Its variance is items × (arrival rate + service rate) ÷ spare rate³, and it is near normal.
    let deviation = (2e6_f64 * 70.0 / 1e3).sqrt();
    assert_close(time.quantile(0.99).unwrap() - 200_000.0, 2.3263 * deviation, 0.003);
}

#[test]
fn a_narrow_time_to_fill_agrees_with_the_later_state() {
    // So far into overload, a queue that has been full stays within a few items of it.
    let backlog = Backlog::new(0, 100.0, 1.0).workers(2).capacity(3000);
    let time = backlog.time_to_fill().unwrap().unwrap();
    for quantile in [0.1, 0.9] {
        let full = backlog.at(time.quantile(quantile).unwrap()).unwrap().full_probability();
        assert_close(full, quantile * 0.98, 0.002);
    }
}

#[test]
fn what_does_not_happen_has_no_time() {
    let never = |time: Result<Option<_>, _>| assert!(matches!(time, Ok(None)), "{time:?}");
    never(Backlog::new(5, 1.0, 1.0).time_to_clear());
    never(Backlog::new(5, 2.0, 1.0).time_to_fill());
    never(Backlog::new(5, 0.0, 1.0).capacity(9).time_to_fill());
    for capacity in [1000, 1_000_000_000, usize::MAX] {
        never(Backlog::new(5, 0.5, 1.0).capacity(capacity).time_to_fill());
        never(Backlog::new(2, 1.1, 1.0).capacity(capacity).time_to_clear());
    }
}

#[test]
fn what_has_happened_takes_no_time() {
    let time = Backlog::new(3, 1.0, 1.0).workers(4).time_to_clear().unwrap().unwrap();
    assert_eq!((time.mean(), time.quantile(0.99)), (0.0, Ok(0.0)));
}

#[test]
fn sizes_past_the_limits_are_refused() {
    assert!(Backlog::new(1 << 41, 0.5, 1.0).time_to_clear().is_err());
    assert!(Backlog::new(0, 2.0, 1.0).at(1e9).is_err());
    assert!(Backlog::new(0, 2.0, 1.0).workers(usize::MAX).at(1.0).is_err());
    assert!(Backlog::new(7, 2.0, 1.0).capacity(5).at(1.0).is_err());
}
