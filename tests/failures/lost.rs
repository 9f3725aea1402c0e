//! No message is forgotten in silence, and no good one is given up for an outage.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pushpace::policy::DropOldest;
use pushpace::{Batch, Outcome};

use crate::dice::Dice;
use crate::rig::Fault::*;
use crate::rig::Settings::{BreakerAndFiveAttempts, FiveAttempts, NotEvenRetry};
use crate::rig::*;

/// Everything was stored, or else the consumer says that it was not.
#[track_caller]
fn assert_kept_or_an_error(record: &Record) {
    match &record.end {
        End::Returned(Ok(_)) => assert_eq!(record.stored(), record.messages.len(), "{record}"),
        End::Returned(Err(error)) => {
            let report = error.report().expect("the error carries the report");
            let handled = report.counts().handled_with(Outcome::Ok);
            assert_eq!(handled, record.stored() as u64, "{record}");
        }
        _ => panic!("it never ends; {record}"),
    }
}

fn without_retry(way: Way) -> Rig {
    Rig::new(way).settings(NotEvenRetry)
}

#[test]
fn with_no_retry_an_outage_loses_nothing_in_silence() {
    for (way, fault, lasts) in [
        (Way::Stream, Unavailable, minutes(10)),
        (Way::Stream, Throttled, secs(5)),
        (Way::Sender, Unavailable, secs(30)),
        (Way::Sender, Unlabelled, ms(20)),
    ] {
        let outage = secs(1)..secs(1) + lasts;
        let reply = move |it: Request| Reply::failing_if(outage.contains(&it.now), fault);
        assert_kept_or_an_error(&without_retry(way).run(&messages(5000, |_| {}), reply));
    }
}

#[test]
fn with_no_retry_a_handler_that_always_panics_is_an_error() {
    for (way, count) in [(Way::Stream, 500), (Way::Sender, 1)] {
        let record = without_retry(way).run(&messages(count, |_| {}), |_| Reply::failing(Panic));
        assert_kept_or_an_error(&record);
    }
}

#[test]
fn with_no_retry_bad_rows_in_batches_are_an_error() {
    let rows = messages(10_000, |it| it.is_bad = it.id % 2000 == 1000);
    for (way, answers) in [(Way::Stream, Answers::Whole), (Way::Sender, Answers::PerItem)] {
        let rig = without_retry(way).batches(Batch::up_to(1000), answers);
        assert_kept_or_an_error(&rig.run(&rows, |it| it.refusing_bad(Unlabelled)));
    }
}

#[test]
fn items_over_the_weight_bound_are_kept_or_an_error() {
    for heavy_from in [0, 9] {
        let weight = move |it: &Message| if it.id >= heavy_from { 2000 } else { 10 };
        let rig = without_retry(Way::Stream);
        let rig = rig.with(|builder| builder.weight(weight).weight_capacity(1000));
        assert_kept_or_an_error(&rig.run(&messages(10, |_| {}), |_| Reply::OK));
    }
}

#[test]
fn a_loss_that_a_hook_accounts_for_is_no_error() {
    let rows = messages(100, |it| it.is_bad = it.id % 10 == 5);
    for hook in ["on_give_up", "on_failure", "on_discard"] {
        let heard = Arc::new(AtomicUsize::new(0));
        let count = Arc::clone(&heard);
        let hear = move || _ = count.fetch_add(1, Relaxed);
        let rig = without_retry(Way::Stream).with(|builder| match hook {
            "on_give_up" => builder.on_give_up(move |_| hear()),
            "on_failure" => builder.on_failure(move |_| hear()),
            _ => (builder.weight(|it: &Message| if it.is_bad { 2000 } else { 1 }))
                .weight_capacity(1000)
                .on_discard(move |_, _| hear()),
        });
        let record = rig.run(&rows, |it| it.refusing_bad(Unlabelled));
        assert!(matches!(record.end, End::Returned(Ok(_))), "{hook}: {record}");
        assert_eq!((record.stored(), heard.load(Relaxed)), (90, 10), "{hook}: {record}");
    }
}

#[test]
fn a_hook_for_discards_does_not_account_for_failures() {
    let rig = without_retry(Way::Stream).with(|builder| builder.on_discard(|_, _| {}));
    let rows = messages(100, |it| it.is_bad = it.id == 50);
    assert_kept_or_an_error(&rig.run(&rows, |it| it.refusing_bad(Unlabelled)));
}

#[test]
fn what_a_policy_was_told_to_shed_is_no_error() {
    let rig = without_retry(Way::Stream).with(|it| it.capacity(10).policy(DropOldest::new()));
    let record = rig.run(&messages(1000, |_| {}), |_| Reply::OK);
    assert!(matches!(record.end, End::Returned(Ok(_))) && record.stored() < 1000, "{record}");
}

fn down_between(from: Duration, lasts: Duration) -> impl FnMut(Request) -> Reply + Send {
    move |it| Reply::failing_if((from..from + lasts).contains(&it.now), Unlabelled)
}

#[test]
fn an_outage_spends_no_attempts_even_with_no_breaker() {
    for (way, settings, count, from, lasts) in [
        (Way::Pull, FiveAttempts, 10_000, secs(2), secs(60)),
        (Way::Pull, Settings::None, 2000, secs(0), minutes(10)),
        (Way::Stream, FiveAttempts, 2000, secs(1), minutes(5)),
        (Way::Sender, FiveAttempts, 3, secs(0), minutes(5)),
    ] {
        let rig = Rig::new(way).settings(settings);
        rig.run(&messages(count, |_| {}), down_between(from, lasts)).assert_all_right();
    }
}

#[test]
fn calls_that_fail_by_chance_give_nothing_up() {
    for (way, settings, count, share) in [
        (Way::Pull, BreakerAndFiveAttempts, 10_000, 0.5),
        (Way::Pull, Settings::None, 3000, 0.2),
        (Way::Stream, FiveAttempts, 3000, 0.8),
    ] {
        let (mut dice, outage) = (Dice::new(1), secs(1)..secs(61));
        let reply = move |it: Request| {
            Reply::failing_if(outage.contains(&it.now) && dice.chance(share), Unlabelled)
        };
        let steady = messages(count, |it| it.due = secs(60) * it.id / count);
        Rig::new(way).settings(settings).run(&steady, reply).assert_all_right();
    }
}

#[test]
fn an_outage_of_ten_minutes_gives_nothing_up_on_few_keys() {
    for (way, settings, keys) in [
        (Way::Pull, BreakerAndFiveAttempts, 1),
        (Way::Pull, Settings::None, 1),
        (Way::Stream, FiveAttempts, 3),
    ] {
        let rows = messages(500, |it| it.key = it.id % keys);
        let rig = Rig::new(way).settings(settings).keyed(true);
        rig.run(&rows, down_between(secs(1), minutes(10))).assert_all_right();
    }
}

#[test]
fn an_outage_of_an_hour_gives_nothing_up_in_thin_traffic() {
    for (way, settings, gap) in [
        (Way::Pull, BreakerAndFiveAttempts, minutes(1)),
        (Way::Pull, Settings::None, minutes(5)),
        (Way::Sender, FiveAttempts, secs(20)),
    ] {
        let rows = messages(minutes(80).div_duration_f64(gap) as u32, |it| it.due = gap * it.id);
        let rig = Rig::new(way).settings(settings);
        rig.run(&rows, down_between(minutes(10), hours(1))).assert_all_right();
    }
}

#[test]
fn a_tenant_that_was_down_still_has_its_attempts() {
    for (settings, fault) in [(BreakerAndFiveAttempts, Unlabelled), (Settings::None, Unavailable)] {
        let rows = messages(9000, |it| it.tenant = it.id % 3);
        let mut has_failed = vec![false; rows.len()];
        let reply = move |Request { now, message, .. }| match message.tenant {
            0 if (secs(1)..minutes(10)).contains(&now) => Reply::failing(fault),
            0 if message.id % 20 == 0 => {
                let is_first = !std::mem::replace(&mut has_failed[message.id as usize], true);
                Reply::failing_if(is_first, Unlabelled)
            }
            _ => Reply::OK,
        };
        Rig::new(Way::Pull).settings(settings).tenants().run(&rows, reply).assert_all_right();
    }
}

#[test]
fn deliveries_that_were_handed_back_are_no_attempts() {
    for (settings, hand_backs) in [(FiveAttempts, 4), (Settings::None, 30)] {
        let rig = Rig::new(Way::Pull).settings(settings).handed_back(hand_backs);
        let reply =
            |it: Request| Reply::failing_if(it.message.id % 20 == 7 && it.tries == 0, Unlabelled);
        rig.run(&messages(1000, |_| {}), reply).assert_all_right();
    }
}
