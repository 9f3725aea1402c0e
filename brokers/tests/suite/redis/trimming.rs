//! Entries that are trimmed from the stream before they are handled.

use pushpace::pull::{Fetch, Notice, Settlement, Source, Verdict};
use pushpace_brokers::redis::RedisSource;
use pushpace_brokers::redis::redis::cmd;

use super::Redis;
use crate::handling::Plain;
use crate::support::*;

async fn trim(setup: &Setup<Redis>, length: u32) {
    setup.queue.call(cmd("XTRIM").arg(&setup.address.name).arg("MAXLEN").arg(length)).await
}

fn lost(source: &RedisSource) -> u64 {
    let count = |notice| match notice {
        Notice::Lost { reason: "trimmed", count, .. } => count,
        _ => 0,
    };
    source.notices().into_iter().map(count).sum()
}

/// Makes one fetch, gives all that it brings this verdict, and returns their ids.
async fn take(source: &RedisSource, count: usize, verdict: Verdict) -> Vec<u32> {
    let deliveries = Fetch::once(source, count).await.unwrap();
    let batch = deliveries.iter().map(|one| Settlement::new(one.receipt().clone(), verdict));
    source.settle(&batch.collect::<Vec<_>>()).await.unwrap();
    deliveries.iter().map(|one| Redis::id(one.message())).collect()
}

case!(entries_trimmed_unread_are_counted_once_by_all_replicas_together, async {
    let setup = Setup::<Redis>::new(100, LONG_LEASE).await;
    let (one, other) = (Redis::source(&setup.address).await, Redis::source(&setup.address).await);
    take(&one, 10, Verdict::Ack).await;
    trim(&setup, 90).await;
    take(&other, 10, Verdict::Ack).await;
    assert_eq!(lost(&one) + lost(&other), 0, "only what had been read was trimmed");

    for (length, first, expected) in [(50, 50, 30), (35, 65, 5)] {
        trim(&setup, length).await;
        assert_eq!(take(&one, 5, Verdict::Ack).await[0], first);
        take(&other, 5, Verdict::Ack).await;
        assert_eq!(lost(&one) + lost(&other), expected);
    }
    assert_eq!(one.backlog().await, Some(25));

    // A consumer that is paused makes no fetch.
    trim(&setup, 20).await;
    assert_eq!((one.backlog().await, lost(&one)), (Some(20), 5));
    take(&one, 20, Verdict::Ack).await;
    trim(&setup, 0).await;
    let restarted = Redis::source(&setup.address).await;
    take(&restarted, 1, Verdict::Ack).await;
    assert_eq!(lost(&restarted), 0);
});

case!(a_burst_that_is_trimmed_before_the_groups_first_read_is_counted, async {
    let setup = Setup::<Redis>::new(0, LONG_LEASE).await;
    let source = Redis::source(&setup.address).await;
    take(&source, 1, Verdict::Ack).await;
    setup.queue.publish(0..50).await;
    trim(&setup, 10).await;
    assert_eq!((take(&source, 1, Verdict::Ack).await, lost(&source)), (vec![40], 40));
});

case!(entries_trimmed_while_they_wait_for_a_claim_are_counted, async {
    let setup = Setup::<Redis>::new(5, LONG_LEASE).await;
    take(&Redis::source(&setup.address).await, 5, Verdict::HandBack).await;
    trim(&setup, 2).await;
    let source = Redis::source(&setup.address).await;
    assert_eq!((take(&source, 5, Verdict::Ack).await, lost(&source)), (vec![3, 4], 3));
});

case!(an_entry_trimmed_while_it_is_held_is_kept_from_our_copy, async {
    let setup = Setup::<Redis>::new(3, LONG_LEASE).await;
    let source = Redis::source(&setup.address).await;
    let held = Fetch::once(&source, 3).await.unwrap();
    let receipts: Vec<_> = held.iter().map(|one| one.receipt().clone()).collect();
    trim(&setup, 0).await;
    source.extend(&receipts[..1]).await.unwrap();
    let verdicts = receipts.into_iter().zip([Verdict::Retry, Verdict::HandBack, Verdict::Ack]);
    source.settle(&Vec::from_iter(verdicts.map(|(r, end)| Settlement::new(r, end)))).await.unwrap();
    source.close().await.unwrap();

    assert_eq!((setup.queue.dead_ids().await, lost(&source)), (vec![0, 1], 0));
    assert!(setup.queue.dead_letters().await[0].headers["pushpace-error"].contains("trimmed"));
});

case!(with_no_place_it_is_retried_from_our_copy_and_counted_if_that_ends, async {
    let setup = Setup::<Redis>::new(1, LONG_LEASE).await;
    let source = Redis::plain_source(&setup.address).await;
    let held = Fetch::once(&source, 1).await.unwrap().remove(0);
    trim(&setup, 0).await;
    source.settle(&[Settlement::new(held.receipt().clone(), Verdict::Retry)]).await.unwrap();
    assert_eq!((take(&source, 1, Verdict::HandBack).await, lost(&source)), (vec![0], 0));
    source.close().await.unwrap();
    assert_eq!(lost(&source), 1);
});

case!(a_user_who_may_not_run_scripts_consumes_and_is_told_what_goes_unseen, async {
    let setup = Setup::<Redis>::new(2, LONG_LEASE).await;
    let name = setup.address.name.as_str();
    let rights = ["SETUSER", name, "on", ">secret", "~*", "+@all", "-@scripting"];
    setup.queue.call::<()>(cmd("ACL").arg(&rights)).await;
    let url = setup.address.url.replace("//", &format!("//{name}:secret@"));
    let source = Redis::source(&setup.address.via(&url)).await;
    for id in 0..2 {
        assert_eq!(take(&source, 1, Verdict::Ack).await, [id]);
    }
    source.close().await.unwrap();
    let notices = source.notices();
    assert!(matches!(&notices[..], [Notice::Warning { text, .. }] if text.contains("trimmed")));
});
