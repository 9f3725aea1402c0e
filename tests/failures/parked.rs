//! The messages of a stuck key or tenant wait apart from the capacity, within a budget of their
//! own. The tests hold for any budget from ten times the capacity to a few hundred thousand.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use pushpace::{Buffer, HandlerError, Retry};
use tokio::time::{sleep, timeout};

use crate::rig::Fault::*;
use crate::rig::*;

/// Every second message is of key 0 and tenant 0, which is down for ten minutes.
fn with_half_stuck(rig: Rig, count: u32) -> Record {
    let rows = messages(count, |it| {
        it.key = if it.id % 2 == 0 { 0 } else { it.id % 100 };
        it.tenant = it.key;
    });
    let reply =
        |it: Request| Reply::failing_if(it.message.key == 0 && it.now < minutes(10), Unavailable);
    rig.with(|builder| builder.capacity(32)).run(&rows, reply)
}

#[test]
fn parked_messages_take_no_place_in_the_capacity() {
    for way in WAYS {
        for rig in [Rig::new(way).keyed(true), Rig::new(way).tenants()] {
            let record = with_half_stuck(rig, 640);
            record.assert_stored_within(secs(30), 1.0, |it| it.key != 0);
            record.assert_all_right();
        }
    }
}

#[test]
fn past_the_budget_messages_with_no_order_go_back_to_the_broker() {
    let record = with_half_stuck(Rig::new(Way::Pull).tenants(), 24_000);
    record.assert_stored_within(minutes(5), 1.0, |it| it.key != 0);
    record.assert_all_right();
}

#[test]
fn past_the_budget_a_stuck_key_loses_its_oldest_to_the_dead_letters() {
    for way in [Way::Pull, Way::Stream] {
        let record = with_half_stuck(Rig::new(way).keyed(true), 24_000);
        record.assert_stored_within(minutes(5), 1.0, |it| it.key != 0);
        record.assert_all_accounted_for();
        // The key's first message may be in a call, and so be spared.
        let newest = record.log.given_up.iter().map(|(_, id)| *id).max().unwrap_or(0);
        assert!(newest as usize <= 2 * record.log.given_up.len(), "{newest} went; {record}");
    }
}

const ENDLESS: u32 = 400_000;

/// One message in a hundred is healthy, and the rest have one key, which is stuck.
async fn insert_unless_stuck(n: u32) -> Result<(), HandlerError> {
    sleep(ms(10)).await;
    if n % 100 == 99 { Ok(()) } else { Err(HandlerError::unavailable("the shard is down")) }
}

fn mostly_stuck() -> pushpace::Builder<u32> {
    let key = |n: &u32| if n % 100 == 99 { *n } else { 0 };
    Buffer::builder("rows").workers(8).capacity(32).key(key).retry(Retry::new())
}

#[test]
fn the_budget_is_finite() {
    paused(async {
        let (taken, given_up) = (AtomicU32::new(0), Arc::new(Mutex::new(Vec::new())));
        let rows = stream::iter(0..ENDLESS).take_while(|n| {
            taken.store(*n, Relaxed);
            ready(given_up.lock().is_empty())
        });
        let letters = Arc::clone(&given_up);
        let builder = mostly_stuck().on_give_up(move |it| letters.lock().extend(it.into_item()));
        timeout(minutes(10), builder.consume(rows, insert_unless_stuck)).await.ok();
        let taken = taken.into_inner();
        assert!((320..ENDLESS - 1).contains(&taken), "{taken} were taken");
        assert!(given_up.lock().first().is_some_and(|n| *n <= 1), "the oldest did not make room");
    });
}

#[test]
fn past_the_budget_with_no_place_for_dead_letters_it_stops_and_loses_nothing_in_silence() {
    paused(async {
        let taken = AtomicU32::new(0);
        let rows = stream::iter(0..ENDLESS).inspect(|n| taken.store(*n, Relaxed));
        let mut consuming = std::pin::pin!(mostly_stuck().consume(rows, insert_unless_stuck));
        // It may stop by taking no more, or by ending with an error.
        if let Ok(result) = timeout(minutes(10), &mut consuming).await {
            assert!(result.unwrap_err().report().is_some());
        }
        let taken = taken.load(Relaxed);
        assert!((320..ENDLESS - 1).contains(&taken), "{taken} were taken");
    });
}
