//! `retry_after` quiets everyone who shares the dependency, within reason.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::join_all;
use pushpace::{Buffer, Retry};
use tokio::time::sleep;

use crate::rig::Fault::*;
use crate::rig::*;

/// A ban that begins at `from`, and begins afresh with each call that it refuses.
fn ban(from: Duration, lasts: Duration, fault: Fault) -> impl FnMut(Request) -> Reply + Send {
    let mut until = None;
    move |it| {
        if it.now < from || until.is_some_and(|until| it.now >= until) {
            return Reply::OK;
        }
        until = Some(it.now + lasts);
        Reply::failing(fault).retry_after(lasts)
    }
}

#[test]
fn a_ban_that_each_call_renews_is_waited_out_once() {
    for (way, count, lasts, fault) in [
        (Way::Pull, 20_000, secs(60), Throttled),
        (Way::Stream, 2000, secs(20), Throttled),
        (Way::Sender, 2000, minutes(3), Unavailable),
    ] {
        let rig = Rig::new(way).workers(4).limit(hours(1));
        let record = rig.run(&messages(count, |_| {}), ban(secs(2), lasts, fault));
        let work = ms(10) * count / 4;
        record.assert_stored_within(work + lasts.mul_f64(1.25) + secs(5), 1.0, |_| true);
        record.assert_all_right();
        let unquiet = record.calls_in(secs(3)..secs(2) + lasts).len();
        assert_eq!(unquiet, 0, "calls during the ban; {record}");
    }
}

#[test]
fn a_delay_that_only_one_message_is_told_does_not_keep_the_others_quiet() {
    for (way, fault) in [(Way::Pull, Throttled), (Way::Stream, Unavailable)] {
        let reply = move |it: Request| match it.message.id {
            100 if it.now < minutes(10) => Reply::failing(fault).retry_after(secs(60)),
            _ => Reply::OK,
        };
        let rows = messages(3000, |it| it.due = ms(200) * it.id);
        let record = Rig::new(way).run(&rows, reply);
        // The first refusal may pass for a ban of all, which holds up a tenth of the messages.
        record.assert_stored_within(secs(1), 0.85, |it| it.id != 100);
        record.assert_all_right();
        for pair in record.calls_with(100).windows(2) {
            assert!(pair[1].at >= pair[0].at + secs(60), "it was tried too soon; {record}");
        }
    }
}

#[test]
fn an_absurd_delay_is_capped() {
    for (delay, fault) in [(hours(24 * 365), Unavailable), (Duration::MAX, Throttled)] {
        let reply = move |it: Request| match it.call {
            20 => Reply::failing(fault).retry_after(delay),
            _ => Reply::OK,
        };
        let rig = Rig::new(Way::Stream).workers(1).limit(hours(31)).patience(hours(30));
        rig.run(&messages(100, |_| {}), reply).assert_all_right();
    }
}

/// When ten messages are stored, if the first call is told to wait ten minutes.
async fn writes_after_a_ban(
    name: String,
    fault: Fault,
    resumes: Option<Duration>,
) -> Vec<Duration> {
    let store = Store::new(10, move |it| {
        Reply::failing_if(it.now < secs(20), fault).retry_after(minutes(10))
    });
    let (tx, rx) = Buffer::builder(name).retry(Retry::new()).build().unwrap();
    let (controller, handler) = (tx.controller(), store.clone());
    let serving = tokio::spawn(rx.run(move |row| handler.insert(vec![row])));
    tx.send_many(messages(10, |_| {})).await.unwrap();
    if let Some(after) = resumes {
        sleep(after).await;
        controller.resume();
    }
    drop(tx);
    serving.await.unwrap().unwrap();
    store.take_log().writes.into_iter().map(|(at, _)| at).collect()
}

#[test]
fn resume_ends_the_quiet() {
    for fault in [Unavailable, Throttled] {
        let writes = paused(writes_after_a_ban("rows".into(), fault, Some(secs(30))));
        assert_eq!(writes.len(), 10);
        assert!(writes.iter().all(|at| (secs(30)..secs(45)).contains(at)), "{fault:?}: {writes:?}");
    }
}

#[test]
fn consumers_that_were_banned_together_do_not_return_together() {
    let replica = |n| writes_after_a_ban(format!("replica {n}"), Unavailable, None);
    let writes = paused(join_all((0..10).map(replica)));
    let returns: HashSet<Duration> = writes.iter().map(|writes| writes[0]).collect();
    assert!(returns.len() >= 5, "{returns:?}");
    assert!(returns.iter().all(|at| (minutes(10)..minutes(13)).contains(at)), "{returns:?}");
}
