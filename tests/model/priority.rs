//! M/M/1 with priorities.

use pushpace::model::{ModelError, Priorities, Queue, ServiceTime, TimeDistribution};

use crate::reference::{Row, assert_close, table};

fn queue_of(rows: &[Row]) -> Priorities {
    let add = |queue: Priorities, row: &Row| {
        queue.class(row.number("lambda"), row.number("mean_service"))
    };
    let preemptive = rows[0].text("discipline") == "preemptive_resume";
    rows.iter().fold(Priorities::new(), add).preemptive(preemptive)
}

/// ∫ power × t^(power − 1) × survival, on a grid that is even in the log of time.
fn moment(time: &TimeDistribution, power: i32) -> f64 {
    let part = |step: i32| {
        let at = time.mean() * (f64::from(step) / 10.0).exp();
        f64::from(power) * at.powi(power) * time.probability_over(at) / 10.0
    };
    (-200..120).map(part).sum()
}

#[test]
fn means_match_the_reference_and_the_distributions_have_those_means() {
    for rows in table("priority.csv").chunk_by(|_, next| next.count("class") > 0) {
        for (row, class) in rows.iter().zip(queue_of(rows).solve().unwrap()) {
            row.check("utilisation", class.utilisation(), 1e-9);
            row.check("L", class.mean_in_system(), 1e-9);
            for (column, time) in [("W", class.system_time()), ("W_minus_service", class.wait())] {
                row.check(column, time.mean(), 1e-9);
                row.check(column, moment(time, 1), 1e-6);
            }
        }
    }
}

#[test]
fn the_top_class_of_a_preemptive_queue_is_an_mm1_queue() {
    let alone = Queue::new(0.6, ServiceTime::exponential(1.0)).solve().unwrap();
    let queue = Priorities::new().class(0.6, 1.0).class(0.1, 3.0).preemptive(true);
    let top = &queue.solve().unwrap()[0];
    for (time, expected) in [(top.wait(), alone.wait()), (top.system_time(), alone.system_time())] {
        for quantile in [0.3, 0.5, 0.9, 0.99, 0.999] {
            let expected = expected.quantile(quantile).unwrap();
            assert_close(time.quantile(quantile).unwrap(), expected, 1e-6);
        }
    }
}

#[test]
fn a_low_class_has_the_known_second_moment() {
    // Takács' formula, with E[S²] = 2 and E[S³] = 6 in both classes.
    let (high, both) = (0.3_f64, 0.7_f64);
    let expected = 6.0 * both / (3.0 * (1.0 - high).powi(2) * (1.0 - both))
        + (2.0 * both).powi(2) / (2.0 * (1.0 - high).powi(2) * (1.0 - both).powi(2))
        + (2.0 * both) * (2.0 * high) / (2.0 * (1.0 - high).powi(3) * (1.0 - both));
    let classes = Priorities::new().class(0.3, 1.0).class(0.4, 1.0).solve().unwrap();
    assert_close(moment(classes[1].wait(), 2), expected, 1e-6);
}

#[test]
fn overload_and_bad_classes_are_explained() {
    let full = Priorities::new().class(0.5, 1.0).class(0.25, 2.0);
    assert!(matches!(full.solve(), Err(ModelError::Unstable { .. })));
    let error = Priorities::new().class(0.5, 1.0).class(0.0, 1.0).solve().unwrap_err();
    assert!(error.to_string().contains("arrival rate of class 1"));
    assert!(Priorities::new().solve().is_err());
}
