//! A call that hangs is a timeout, with no setting.

use std::time::Duration;

use crate::rig::*;

#[test]
fn calls_that_never_return_do_not_use_up_the_workers() {
    for (way, count, workers, is_keyed) in
        [(Way::Pull, 20_000, 8, false), (Way::Stream, 3000, 1, false), (Way::Sender, 5000, 4, true)]
    {
        let rows = messages(count, |it| it.key = it.id % 10);
        let rig = Rig::new(way).workers(workers).keyed(is_keyed).patience(hours(1));
        let reply = |it: Request| if it.call % 1000 == 999 { Reply::NEVER } else { Reply::OK };
        rig.run(&rows, reply).assert_all_right();
    }
}

/// How long each call with this message ran.
fn runs(record: &Record, id: u32) -> Vec<Duration> {
    let ran = record.calls_with(id).into_iter().map(|call| Some(call.ended? - call.at));
    ran.map(|time| time.unwrap_or(Duration::MAX)).collect()
}

#[track_caller]
fn assert_about(runs: &[Duration], expected: &[Duration]) {
    let is_near = |(run, expected): (&Duration, &Duration)| {
        (*expected..=expected.mul_f64(1.1) + ms(1)).contains(run)
    };
    let are_near = runs.len() == expected.len() && runs.iter().zip(expected).all(is_near);
    assert!(are_near, "the calls ran for {runs:?}, not {expected:?}");
}

#[test]
fn each_retry_gets_twice_as_long_so_a_long_job_ends() {
    for way in WAYS {
        let reply =
            |it: Request| Reply::OK.after(if it.message.id == 50 { minutes(25) } else { ms(10) });
        let record = Rig::new(way).run(&messages(100, |_| {}), reply);
        assert_about(&runs(&record, 50), &[minutes(10), minutes(20), minutes(25)]);
        record.assert_all_right();
    }
}

#[test]
fn a_call_gets_a_hundred_times_the_longest_success() {
    let reply = |it: Request| match (it.message.id, it.tries) {
        (3, _) => Reply::OK.after(secs(30)),
        (10, 0) => Reply::NEVER,
        _ => Reply::OK,
    };
    let record = Rig::new(Way::Stream).workers(1).run(&messages(20, |_| {}), reply);
    assert_about(&runs(&record, 10), &[minutes(50), ms(10)]);
    record.assert_all_right();
}

#[test]
fn a_stated_timeout_takes_the_place_of_the_default() {
    for limit in [secs(5), minutes(45)] {
        let rig = Rig::new(Way::Stream).with(|builder| builder.handler_timeout(limit));
        let reply =
            |it: Request| if it.message.id == 5 && it.tries < 2 { Reply::NEVER } else { Reply::OK };
        let record = rig.run(&messages(100, |_| {}), reply);
        assert_about(&runs(&record, 5), &[limit, limit, ms(10)]);
        record.assert_all_right();
    }
}

#[test]
fn a_message_that_always_hangs_is_given_up() {
    let rows = messages(700, |it| (it.due, it.is_bad) = (minutes(it.id.into()), it.id == 5));
    let reply = |it: Request| if it.message.is_bad { Reply::NEVER } else { Reply::OK };
    Rig::new(Way::Stream).limit(hours(12)).run(&rows, reply).assert_all_right();
}
