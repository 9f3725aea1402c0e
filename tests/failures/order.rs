//! A key's order is never broken, and what cannot keep it is refused.

use pushpace::pull::Terms;
use pushpace::{Batch, Buffer, ErrorKind};
use tokio::time::sleep;

use crate::dice::Dice;
use crate::rig::Fault::*;
use crate::rig::*;

fn one_in_twenty_fails_once(fault: Fault) -> impl FnMut(Request) -> Reply + Send {
    move |it| {
        Reply::failing_if(it.tries == 0 && Dice::for_one(1, it.message.id).chance(0.05), fault)
    }
}

#[test]
fn a_row_that_fails_alone_is_not_written_over_a_later_one() {
    for (way, keys, batch, fault) in [
        (Way::Pull, 10, Batch::fixed(100), Unlabelled),
        (Way::Pull, 1, Batch::up_to(20), Unavailable),
        (Way::Stream, 10, Batch::up_to(500), Throttled),
        (Way::Sender, 100, Batch::fixed(300), Unlabelled),
    ] {
        let rig = Rig::new(way).keyed(true).batches(batch, Answers::PerItem);
        let rows = messages(1000, |it| it.key = it.id % keys);
        rig.run(&rows, one_in_twenty_fails_once(fault)).assert_all_right();
    }
}

#[test]
fn rows_that_fail_for_following_a_bad_one_spend_no_attempt() {
    for (way, settings, fault) in [
        (Way::Pull, Settings::NeverRetry, Unlabelled),
        (Way::Stream, Settings::NeverRetry, Permanent),
        (Way::Sender, Settings::FiveAttempts, Unlabelled),
        (Way::Pull, Settings::None, Permanent),
    ] {
        let rig = Rig::new(way).settings(settings).keyed(true);
        let rig = rig.batches(Batch::fixed(100), Answers::FailingFollowers);
        let rows = messages(1000, |it| (it.key, it.is_bad) = (it.id % 10, it.id % 91 == 3));
        rig.run(&rows, move |it| it.refusing_bad(fault)).assert_all_right();
    }
}

#[track_caller]
fn assert_in_order_or_refused(rig: Rig, reply: impl FnMut(Request) -> Reply + Send + 'static) {
    let record = rig.keyed(true).run(&messages(1000, |it| it.key = it.id % 10), reply);
    match &record.end {
        End::Returned(Err(error)) if error.kind() == ErrorKind::Config => {
            assert!(record.log.calls.is_empty(), "it was refused too late; {record}");
        }
        _ => record.assert_all_right(),
    }
}

#[test]
fn keys_on_a_source_that_cannot_copy_are_in_order_or_refused() {
    let rig = || Rig::new(Way::Pull).without_copies();
    assert_in_order_or_refused(rig(), one_in_twenty_fails_once(Unlabelled));
    let batches = rig().batches(Batch::fixed(20), Answers::Whole).round_trip(ms(20));
    assert_in_order_or_refused(batches, one_in_twenty_fails_once(Unavailable));
}

#[test]
fn keys_under_a_fixed_lease_are_in_order_or_refused() {
    let rig = |lease| Rig::new(Way::Pull).terms(Terms::new().lease(lease).delays_retries(true));
    assert_in_order_or_refused(rig(secs(30)), one_in_twenty_fails_once(Unlabelled));
    let outlasts_the_lease =
        |it: Request| Reply::failing_if(it.message.id == 55 && it.now < secs(40), Unavailable);
    assert_in_order_or_refused(rig(secs(5)), outlasts_the_lease);
}

#[test]
fn blocked_sends_of_one_key_enter_in_the_order_that_they_began() {
    for (capacity, size, call) in [(1024, 100, secs(1)), (64, 10, ms(50)), (16, 50, ms(100))] {
        let written = paused(async {
            let builder = Buffer::builder("rows").workers(4).capacity(capacity);
            let (tx, rx) = builder.key(|_: &Message| 0).build().unwrap();
            let store = Store::new(2000, move |_| Reply::OK.after(call));
            let handler = store.clone();
            let serving = rx.batches(Batch::fixed(size)).run(move |rows| handler.insert(rows));
            let serving = tokio::spawn(serving);
            for row in messages(2000, |_| {}) {
                let tx = tx.clone();
                tokio::spawn(async move { tx.send(row).await.unwrap() });
                sleep(ms(1)).await;
            }
            drop(tx);
            serving.await.unwrap().unwrap();
            store.take_log().writes
        });
        let misplaced = written.iter().zip(0..).filter(|((_, id), place)| id != place).count();
        assert_eq!((written.len(), misplaced), (2000, 0), "capacity {capacity}, batches of {size}");
    }
}
