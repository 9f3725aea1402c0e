//! The laws and one-line formulas.

use pushpace::model::{
    LittlesLaw, ModelError, erlang_b, erlang_c, gunther_mean_in_queue, sakasegawa_mean_in_queue,
    utilisation,
};

use crate::reference::{assert_close, table};

#[test]
fn erlang_b_and_c_match_the_reference() {
    for row in table("erlang.csv") {
        let (load, workers) = (row.number("offered_load"), row.count("c"));
        row.check("erlang_b", erlang_b(load, workers).unwrap(), 1e-9);
        match row.text("erlang_c") {
            "" => assert!(matches!(erlang_c(load, workers), Err(ModelError::Unstable { .. }))),
            _ => row.check("erlang_c", erlang_c(load, workers).unwrap(), 1e-9),
        }
    }
}

#[test]
fn the_approximations_give_the_worked_example() {
    assert_close(erlang_c(4.0, 8).unwrap(), 0.059044, 1e-5);
    assert_close(sakasegawa_mean_in_queue(4.0, 8).unwrap(), 0.105650, 1e-5);
    assert_close(gunther_mean_in_queue(4.0, 8).unwrap(), 4.0 / 255.0, 1e-12);
}

#[test]
fn the_approximations_are_exact_for_few_workers() {
    for row in table("mmc.csv") {
        let (load, workers) = (row.number("lambda") / row.number("mu"), row.count("c"));
        if workers == 1 {
            row.check("Lq", sakasegawa_mean_in_queue(load, workers).unwrap(), 1e-9);
        }
        if workers <= 2 {
            row.check("Lq", gunther_mean_in_queue(load, workers).unwrap(), 1e-9);
        }
    }
}

#[test]
fn the_laws_give_the_worked_examples() {
    assert_close(utilisation(24.0, 0.053, 2).unwrap(), 0.636, 1e-12);
    let law = LittlesLaw::from_throughput_and_count(350.0, 2.0).unwrap();
    assert_close(law.mean_time(), 0.005714, 1e-4);
    let time = law.mean_time();
    assert_close(
        LittlesLaw::from_throughput_and_time(350.0, time).unwrap().mean_count(),
        2.0,
        1e-12,
    );
    assert_close(LittlesLaw::from_count_and_time(2.0, time).unwrap().throughput(), 350.0, 1e-12);
}
