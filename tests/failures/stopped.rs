//! Bad messages, alone or in runs, do not stop the good ones.

use pushpace::Batch;

use crate::rig::Fault::*;
use crate::rig::Settings::BreakerAndFiveAttempts;
use crate::rig::*;

#[test]
fn one_bad_message_does_not_stop_the_other_keys() {
    for (way, count, keys, fault) in [
        (Way::Pull, 50_000, 10, Unlabelled),
        (Way::Stream, 12_000, 10, Panic),
        (Way::Sender, 6000, 3, Unavailable),
    ] {
        let rows = messages(count, |it| (it.key, it.is_bad) = (it.id % keys, it.id == 30));
        let rig = Rig::new(way).keyed(true).patience(hours(2));
        let record = rig.run(&rows, move |it| it.refusing_bad(fault));
        let work = ms(10) * count / keys.min(8);
        record.assert_stored_within(2 * work, 1.0, |it| it.key != 0);
        record.assert_all_right();
    }
}

#[test]
fn twenty_bad_rows_at_the_head_of_every_key_are_passed_within_the_hour() {
    for (way, settings, keys, bad) in [
        (Way::Pull, BreakerAndFiveAttempts, 10, 0..20),
        (Way::Pull, Settings::None, 10, 0..20),
        (Way::Stream, Settings::None, 10, 500..520),
        (Way::Sender, Settings::None, 40, 0..40),
    ] {
        let rows = messages(2020, |it| (it.key, it.is_bad) = (it.id % keys, bad.contains(&it.id)));
        let rig = Rig::new(way).settings(settings).keyed(true).patience(hours(1));
        let record = rig.run(&rows, |it| it.refusing_bad(Unlabelled));
        record.assert_stored_within(hours(1), 1.0, |it| !it.is_bad);
        record.assert_all_right();
    }
}

#[test]
fn a_long_run_of_bad_messages_is_passed() {
    for (way, settings, is_keyed, bad) in [
        (Way::Pull, BreakerAndFiveAttempts, false, 100..1600),
        (Way::Stream, Settings::None, false, 0..1500),
        (Way::Pull, Settings::None, true, 100..1600),
    ] {
        let rows = messages(2500, |it| (it.key, it.is_bad) = (it.id % 10, bad.contains(&it.id)));
        let rig = Rig::new(way).settings(settings).keyed(is_keyed).limit(hours(12));
        rig.patience(hours(2)).run(&rows, |it| it.refusing_bad(Unlabelled)).assert_all_right();
    }
}

#[test]
fn a_stream_whose_last_rows_are_bad_ends_within_two_hours() {
    for (way, settings, is_keyed, bad, fault) in [
        (Way::Stream, BreakerAndFiveAttempts, false, 10, Unlabelled),
        (Way::Stream, Settings::None, true, 10, Unlabelled),
        (Way::Sender, Settings::None, false, 1, Unavailable),
        (Way::Pull, Settings::None, false, 40, Unlabelled),
    ] {
        let rows = messages(500, |it| (it.key, it.is_bad) = (it.id % 10, it.id >= 500 - bad));
        let rig = Rig::new(way).settings(settings).keyed(is_keyed).limit(hours(2));
        rig.run(&rows, move |it| it.refusing_bad(fault)).assert_all_right();
    }
}

fn assert_a_wrong_label_slows_nobody(way: Way, count: u32, bad: u32, apart: u32, fault: Fault) {
    let is_bad = |id: u32| (1..=bad).any(|nth| id == 50 + nth * apart);
    let rows = messages(count, |it| it.is_bad = is_bad(it.id));
    let record = Rig::new(way).patience(hours(2)).run(&rows, move |it| it.refusing_bad(fault));
    let work = ms(10) * count / 8;
    record.assert_stored_within(work.mul_f64(1.15) + secs(1), 1.0, |it| !it.is_bad);
    record.assert_all_right();
}

#[test]
fn a_message_that_is_always_throttled_slows_nobody() {
    assert_a_wrong_label_slows_nobody(Way::Pull, 20_000, 1, 1, Throttled);
    assert_a_wrong_label_slows_nobody(Way::Stream, 5000, 5, 700, Throttled);
}

#[test]
fn a_third_of_the_messages_may_be_always_throttled() {
    let rows = messages(900, |it| it.is_bad = it.id % 3 == 2);
    let rig = Rig::new(Way::Pull).patience(hours(4));
    let record = rig.run(&rows, |it| it.refusing_bad(Throttled));
    record.assert_stored_within(secs(15), 1.0, |it| !it.is_bad);
}

#[test]
fn a_few_successes_judge_a_short_run_of_bad_messages() {
    let rows = messages(16, |it| it.is_bad = it.id < 6);
    let rig = Rig::new(Way::Pull).workers(1).patience(minutes(2));
    rig.run(&rows, |it| it.refusing_bad(Unlabelled)).assert_all_right();
}

#[test]
fn messages_that_are_always_unavailable_slow_nobody() {
    assert_a_wrong_label_slows_nobody(Way::Pull, 20_000, 8, 100, Unavailable);
    assert_a_wrong_label_slows_nobody(Way::Sender, 5000, 8, 1, Unavailable);
}

#[test]
fn rows_that_are_unavailable_back_off_while_the_others_are_on_time() {
    for (way, one_in, together, apart, fault) in
        [(Way::Pull, 100, 1, ms(10), Unavailable), (Way::Stream, 20, 10, ms(250), Throttled)]
    {
        let (ends, is_down) = (minutes(2), move |it: &Message| it.id % one_in == 7);
        let rows = messages(together * secs(125).div_duration_f64(apart) as u32, |it| {
            it.due = apart * (it.id / together)
        });
        let rig = Rig::new(way).batches(Batch::up_to(100), Answers::PerItem);
        let record = rig
            .run(&rows, move |it| Reply::failing_if(is_down(&it.message) && it.now < ends, fault));

        let mut tries = vec![0; rows.len()];
        let tried = record.calls_in(secs(0)..ends).iter().flat_map(|call| &call.ids);
        tried.for_each(|&id| tries[id as usize] += 1);
        for (row, tries) in rows.iter().zip(tries) {
            let down_for = ends.saturating_sub(row.due);
            assert!(tries <= down_for.as_secs() + 2, "{tries} tries in {down_for:?}; {record}");
        }
        record.assert_stored_within(secs(1), 1.0, |it| !is_down(it));
        record.assert_all_right();
    }
}
