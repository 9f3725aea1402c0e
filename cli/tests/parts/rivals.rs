use std::time::Duration;

use pushpace_cli::dependency::Answer;
use pushpace_cli::dependency::clients::{Client, Cubic, KillSwitch, OneAtATime, Rule};
use pushpace_cli::rivals::netflix::{Aimd, Gradient2, Limit, Vegas};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn the_kill_switch_trips_at_its_share_of_enough_calls() {
    let mut switch = KillSwitch::new(100, 0.1, 60 * SECOND);
    for call in 0..100 {
        assert_eq!(switch.opens_at(), Duration::ZERO);
        switch.on_answer(SECOND, if call < 10 { Answer::Down } else { Answer::Done });
    }
    assert_eq!(switch.opens_at(), 61 * SECOND);
}

#[test]
fn one_at_a_time_ends_with_one_success() {
    let mut client = Client::new(Box::new(OneAtATime::new(2, SECOND)));
    for (now, answer) in [(0, Answer::Down), (0, Answer::Down), (2, Answer::Done)] {
        assert_eq!(client.wait(now * SECOND), None);
        client.expect((now + 1) * SECOND, answer);
    }
    assert_eq!(client.wait(2 * SECOND), Some(SECOND));
    assert_eq!([client.wait(3 * SECOND), client.wait(3 * SECOND)], [None, None]);
}

#[test]
fn cubic_cuts_and_is_back_at_its_peak_when_its_formula_says() {
    let mut cubic = Cubic::new(0.7, 0.4);
    (0..36).for_each(|_| cubic.on_call(Duration::ZERO));
    cubic.on_answer(Duration::ZERO, Answer::Refused { retry_after: None });
    assert!((cubic.allowed - 25.2).abs() < 1e-9);
    // (0.75 × 36)^⅓ = 3.
    cubic.on_answer(3 * SECOND, Answer::Done);
    assert!((cubic.allowed - 36.0).abs() < 1e-9);
}

#[test]
fn gradient2_grows_at_steady_latency_and_shrinks_when_it_jumps() {
    let mut limit = Gradient2::default();
    (0..10).for_each(|_| assert!((limit.next(20.0, 0.1, 20.0) - 20.8).abs() < 1e-9));
    assert!((limit.next(100.0, 1.0, 100.0) - 90.8).abs() < 1e-9);
    assert_eq!(limit.next(100.0, 1.0, 49.0), 100.0);
}

#[test]
fn vegas_steps_by_the_estimated_queue() {
    let mut limit = Vegas::default();
    let mut after = |latency, in_flight| limit.next(20.0, latency, in_flight);
    assert_eq!(after(1.0, 20.0), 20.0);
    assert_eq!([1.0, 1.1, 1.3, 2.0].map(|it| after(it, 20.0)), [26.0, 21.0, 20.0, 19.0]);
    assert_eq!(after(2.0, 9.0), 20.0);
}

#[test]
fn aimd_adds_one_and_takes_a_tenth() {
    let mut limit = Aimd { timeout: 1.0 };
    assert_eq!(limit.next(25.0, 1.5, 25.0), 22.0);
    assert_eq!(limit.next(25.0, 0.5, 13.0), 26.0);
    assert_eq!(limit.next(25.0, 0.5, 12.0), 25.0);
}
