//! What each class of error, the breaker, a pause and a rate limit do to single orders.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures::FutureExt;
use pushpace::pull::MemorySource;
use pushpace::{Batch, CircuitBreaker, HandlerError, RateLimit, Retry};
use tokio::time::sleep;

use crate::rig::*;

fn with_breaker() -> pushpace::Builder<Order> {
    buffer().workers(4).circuit_breaker(CircuitBreaker::new())
}

fn attempts_of(record: &Record, id: u32) -> Vec<u32> {
    record.calls_of(id).iter().map(|call| call.attempt).collect()
}

/// Every call fails with no class during this time.
fn down(from: Duration, to: Duration) -> impl FnMut(Duration, Order) -> Answer {
    move |now, order| match (from..to).contains(&now) || order.is_bad {
        true => (ms(1), Err("refused".into())),
        false => (ms(10), Ok(())),
    }
}

#[test]
fn each_class_has_its_own_effect_on_attempts() {
    for kind in KINDS {
        let mut calls = [0; 5];
        let record = Rig::new(kind, 3).run(buffer, &orders(5), move |_, order| {
            calls[order.id as usize] += 1;
            let result = match (order.id, calls[order.id as usize]) {
                (0, _) => Err(HandlerError::permanent("malformed")),
                (1, 1..=4) => Err(HandlerError::unavailable("down")),
                (2, 1..=4) => Err(HandlerError::throttled("too fast")),
                (3, _) => "three".parse::<u32>().map(drop).map_err(Into::into),
                _ => Ok(()),
            };
            (ms(1), result)
        });
        let attempts: Vec<_> = (0..5).map(|id| attempts_of(&record, id)).collect();
        assert_eq!(attempts, [&[1][..], &[1; 5], &[1; 5], &[1, 2, 3], &[1]], "{kind:?}");
        assert_eq!(record.given_up.iter().map(|it| it.id).collect::<Vec<_>>(), [0, 3]);
    }
}

#[test]
fn a_lone_bad_order_is_kept_for_as_long_as_most_outages_last() {
    for kind in KINDS {
        let bad = [Order { is_bad: true, ..Order::default() }];
        let record = Rig::new(kind, 3).run(with_breaker, &bad, down(secs(0), secs(0)));
        assert!(record.given_up == bad && attempts_of(&record, 0).len() < 90, "{kind:?}");
        assert!((secs(3900)..secs(3960)).contains(&record.last_start()), "{kind:?}");
    }
}

#[test]
fn an_outage_spends_no_attempt_and_no_delivery_though_it_outlasts_the_lease() {
    for kind in KINDS {
        let orders = orders(500);
        let record = Rig::new(kind, 1).run(with_breaker, &orders, down(ms(300), secs(300)));
        record.assert_accounts_for(&orders);
        assert!(record.given_up.is_empty(), "{:?}", record.given_up);
        assert_eq!(record.deliveries, if kind == Kind::Pull { 500 } else { 0 });
    }
}

#[test]
fn an_outage_from_the_very_start_with_calls_that_take_no_time_loses_nothing() {
    for kind in KINDS {
        let record = Rig::new(kind, 1).run(with_breaker, &orders(100), |now, order| {
            let is_down = order.id >= 50 && now < secs(30);
            (secs(0), if is_down { Err("refused".into()) } else { Ok(()) })
        });
        assert_eq!(record.given_up, [], "{kind:?}");
    }
}

#[test]
fn three_keys_are_enough_to_sit_out_ten_minutes() {
    for kind in KINDS {
        let mut orders = orders(300);
        orders.iter_mut().for_each(|order| order.key %= 3);
        let builder = || with_breaker().key(|order: &Order| order.key);
        let record = Rig::new(kind, 3).run(builder, &orders, down(ms(300), secs(600)));
        record.assert_keeps_key_order();
        assert_eq!(record.given_up, [], "{kind:?}");
        assert!(record.last_start() < secs(610));
    }
}

#[test]
fn a_run_of_bad_orders_does_not_hold_the_breaker_open() {
    for (kind, workers) in KINDS.into_iter().flat_map(|kind| [(kind, 1), (kind, 4)]) {
        let mut orders = orders(3000);
        orders[100..112].iter_mut().for_each(|order| order.is_bad = true);
        let builder = || with_breaker().workers(workers);
        let record = Rig::new(kind, 3).run(builder, &orders, down(secs(0), secs(0)));
        assert_eq!((record.given_up.len(), record.good_given_up()), (12, 0), "{kind:?}");
        assert!(record.last_start() < secs(150), "{kind:?} {:?}", record.last_start());
    }
}

#[test]
fn a_run_of_bad_orders_that_is_left_over_at_the_end_is_given_up_at_last() {
    let mut orders = orders(200);
    orders[100..112].iter_mut().for_each(|order| order.is_bad = true);
    let record = Rig::new(Kind::Stream, 3).run(with_breaker, &orders, down(secs(0), secs(0)));
    assert_eq!((record.given_up.len(), record.good_given_up()), (12, 0));
}

#[test]
fn input_that_is_all_bad_is_kept_until_the_breaker_gives_up() {
    for kind in KINDS {
        let breaker = CircuitBreaker::new().give_up_after(secs(100));
        let builder = || buffer().workers(4).circuit_breaker(breaker);
        let record = Rig::new(kind, 2).run(builder, &orders(10), down(secs(0), Duration::MAX));
        assert_eq!(record.given_up.len(), 10);
        assert!((secs(100)..secs(200)).contains(&record.last_start()), "{kind:?}");
    }
}

#[test]
fn bad_orders_that_hang_at_the_end_of_a_stream_are_given_up() {
    for kind in KINDS {
        let builder = || with_breaker().workers(16).handler_timeout(secs(2));
        let record = Rig::new(kind, 3).run(builder, &orders(200), |_, order| {
            (if order.id % 20 == 7 { secs(10) } else { ms(10) }, Ok(()))
        });
        assert_eq!(record.given_up.len(), 10, "{kind:?}");
        assert!(record.last_start() < secs(20), "{kind:?}");
    }
}

#[test]
fn an_order_that_is_always_unavailable_does_not_spin() {
    let record = Rig::new(Kind::Stream, 3).run(
        || buffer().workers(4),
        &orders(3000),
        |now, order| match order.id == 0 && now < secs(60) {
            true => (secs(0), Err(HandlerError::unavailable("its shard is down"))),
            false => (ms(10), Ok(())),
        },
    );
    assert!(record.calls_of(0).len() < 100, "{}", record.calls_of(0).len());
    assert!(record.successes(secs(0), secs(8)) > 2900.0);
}

#[test]
fn a_dependency_of_all_tenants_pauses_them_all() {
    for kind in KINDS {
        let mut orders = orders(3000);
        orders.iter_mut().for_each(|order| order.tenant = order.id % 500);
        let builder = || with_breaker().tenant(|order: &Order| order.tenant);
        let record = Rig::new(kind, 1).run(builder, &orders, down(secs(2), secs(122)));
        assert_eq!(record.given_up, [], "{kind:?}");
        let (calls, normal) =
            (record.between(secs(2), secs(122)).len(), record.between(secs(1), secs(2)).len());
        assert!(
            calls * 100 < normal * 120,
            "{kind:?}: {calls} calls, and normally {normal} a second"
        );
        assert!(record.last_start() < secs(122 + 12), "{kind:?}");
    }
}

#[test]
fn each_tenant_keeps_to_its_own_rate_of_cost() {
    let mut orders = orders(300);
    orders.iter_mut().for_each(|order| order.tenant = order.id % 3);
    let builder = || {
        let builder = buffer().workers(8).tenant(|order: &Order| order.tenant);
        builder
            .cost(|order| f64::from(1 << order.tenant))
            .tenant_rate_limit(RateLimit::per_second(40.0))
    };
    let record = Rig::new(Kind::Stream, 1).run(builder, &orders, |_, _| (ms(1), Ok(())));
    let calls = record.between(secs(0), secs(2));
    let count = |tenant| calls.iter().filter(|call| call.order.tenant == tenant).count();
    assert_eq!([0, 1, 2].map(count), [80, 40, 20]);
}

#[tokio::test(start_paused = true)]
async fn a_tenant_that_is_held_back_leaves_room_for_the_senders_of_others() {
    let builder =
        buffer().workers(4).capacity(64).parked_capacity(500).tenant(|order: &Order| order.tenant);
    let (tx, rx) = builder.retry(Retry::new()).build().unwrap();
    let (monitor, start) = (tx.monitor(), tokio::time::Instant::now());
    let consumer = tokio::spawn(rx.run(move |order| async move {
        if order.tenant == 0 && start.elapsed() < secs(60) {
            return Err(HandlerError::unavailable("down"));
        }
        sleep(ms(10)).await;
        Ok(())
    }));
    let send = async |tenant| {
        for order in orders(2000) {
            tx.send(Order { tenant, ..order }).await.unwrap();
        }
        start.elapsed()
    };
    let (down, down_too, healthy) = tokio::join!(send(0), send(0), send(1));
    assert!(healthy < ms(5250) && down.min(down_too) > secs(60), "{healthy:?}");
    drop(tx);
    consumer.await.unwrap().unwrap();
    assert_eq!(monitor.snapshot().counts().handled_with(pushpace::Outcome::Ok), 6000);
}

#[tokio::test(start_paused = true)]
async fn a_pause_and_a_new_rate_take_effect_at_once_and_keep_the_leases() {
    let queue = MemorySource::from_iter(orders(1000)).lease(secs(5));
    let builder = buffer().workers(4).rate_limit(RateLimit::per_second(10.0));
    let consumer = builder.pull(queue.clone()).unwrap();
    let controller = consumer.controller();
    let running = tokio::spawn(consumer.run_until(queue.drained(), |_| async {}));
    sleep(ms(2000)).await;
    controller.pause();
    sleep(ms(10)).await;
    let delivered = queue.deliveries();
    sleep(secs(60)).await;
    assert_eq!((queue.acked().len(), queue.deliveries()), (20, delivered));
    controller.set_rate_limit(RateLimit::per_second(100.0)).unwrap();
    controller.resume();
    sleep(ms(2000)).await;
    assert!((216..=220).contains(&queue.acked().len()), "{}", queue.acked().len());
    let error = controller.set_rate_limit(RateLimit::per_second(-1.0)).unwrap_err();
    assert_eq!(error.setting(), "rate limit");
    controller.set_rate_limit(None).unwrap();
    running.await.unwrap().unwrap();
    assert_eq!(queue.deliveries(), 1000);
}

#[tokio::test(start_paused = true)]
async fn two_tenants_in_trouble_leave_room_for_the_rest() {
    let builder = buffer().workers(8).capacity(256).tenant(|order: &Order| order.tenant);
    let builder = builder.rate_limit(RateLimit::per_second(50.0)).retry(Retry::new());
    let (tx, rx) = builder.tenant_rate_limit(RateLimit::per_second(20.0)).build().unwrap();
    let (start, healthy) = (tokio::time::Instant::now(), Arc::new(AtomicU32::new(0)));
    let (done, quota_used) = (Arc::clone(&healthy), Arc::new(AtomicU32::new(0)));
    tokio::spawn(rx.run(move |order: Order| {
        let quota = 5 * start.elapsed().as_secs() as u32 + 5;
        let result = match order.tenant {
            0 => Err(HandlerError::unavailable("down")),
            1 if quota_used.load(Ordering::Relaxed) >= quota => Err(HandlerError::throttled("429")),
            1 => Ok(quota_used.fetch_add(1, Ordering::Relaxed)),
            _ => Ok(done.fetch_add(1, Ordering::Relaxed)),
        };
        sleep(ms(30)).map(|()| result.map(drop))
    }));
    for (tenant, tx) in (0..4).zip(std::iter::repeat(tx)) {
        let orders = orders(300).into_iter().map(move |order| Order { tenant, ..order });
        tokio::spawn(async move { tx.send_many(orders).await.is_ok() });
    }
    // At their own limit they need 15 s, and they lose some turns to the buffer's.
    sleep(secs(18)).await;
    assert_eq!(healthy.load(Ordering::Relaxed), 600);
}

#[tokio::test(start_paused = true)]
async fn a_dead_letter_names_each_cause_of_its_error() {
    #[derive(Debug)]
    struct Inserting(std::io::Error);
    impl std::fmt::Display for Inserting {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("inserting")
        }
    }
    impl std::error::Error for Inserting {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(&self.0)
        }
    }
    let queue = MemorySource::from_iter(orders(1));
    let fail = |_| async { Err::<(), _>(Inserting(std::io::Error::other("refused"))) };
    let consumer = buffer().pull(queue.clone()).unwrap().retry(Retry::never());
    consumer.run_until(queue.drained(), fail).await.unwrap();
    assert_eq!(queue.settlements()[0].error(), Some("inserting: refused"));
}

#[tokio::test(start_paused = true)]
async fn a_tenant_that_may_not_start_does_not_pass_the_bound() {
    let builder = buffer().workers(4).capacity(10).tenant(|order: &Order| order.tenant);
    let (tx, rx) = builder.tenant_rate_limit(RateLimit::per_second(1.0)).build().unwrap();
    tokio::spawn(rx.run(|_| async {}));
    for order in orders(500) {
        tx.try_send(Order { tenant: order.id % 2, ..order }).ok();
        assert!(tx.monitor().waiting() <= 10);
        sleep(ms(10)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn batches_sit_out_an_outage_whether_they_fail_whole_or_item_by_item() {
    for is_by_item in [false, true] {
        let (start, calls) = (tokio::time::Instant::now(), Arc::new(AtomicU32::new(0)));
        let in_outage = Arc::clone(&calls);
        let write = move |batch: Vec<Order>| {
            let is_down = (ms(100)..secs(120)).contains(&start.elapsed());
            in_outage.fetch_add(is_down.into(), Ordering::Relaxed);
            async move {
                sleep(ms(10)).await;
                let result = |order: &Order| {
                    if is_down || order.id % 100 == 7 { Err("failed") } else { Ok(()) }
                };
                batch.iter().map(result).collect::<Vec<_>>()
            }
        };
        let batches = with_breaker().retry(Retry::new().attempts(2)).batches(Batch::fixed(64));
        let orders = futures::stream::iter(orders(10_000));
        let report = if is_by_item {
            batches.consume(orders, write).await
        } else {
            let whole = |results: Vec<_>| results.into_iter().collect::<Result<(), _>>();
            batches.consume(orders, move |batch| write(batch).map(whole)).await
        };
        assert_eq!(report.unwrap().counts().given_up(), 100, "{is_by_item}");
        assert!(calls.load(Ordering::Relaxed) < 120, "{calls:?}");
    }
}
