//! Settings at and past their limits, and changes to them.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pushpace::policy::*;
use pushpace::{Buffer, Builder, DiscardReason, Discipline, Monitor, Refusal, Sender, Target};
use tokio::time::sleep;

use crate::support::*;

#[test]
#[allow(clippy::reversed_empty_ranges)]
fn a_bad_setting_is_named_with_its_value_and_range() {
    let b = || Buffer::builder::<u8>("b");
    let cases: [(Builder<u8>, &str); 9] = [
        (b().workers(0), "`workers` is 0, but must be from 1 to 1000000"),
        (
            b().target(Target::new(ms(1)).at_quantile(f64::NAN)),
            "`target quantile` is NaN, but must be strictly between 0 and 1",
        ),
        (
            b().auto_workers(8..=2),
            "`auto_workers` is 8..=2, but must be min..=max with 1 <= min <= max <= 1000000",
        ),
        (b().policy(Shed::new(Duration::ZERO)), "`target` is 0ns, but must be above zero"),
        (b().handler_timeout(Duration::ZERO), "`handler_timeout` is 0ns, but must be above zero"),
        (
            b().policy(CoDel::new().interval(Duration::ZERO)),
            "`interval` is 0ns, but must be above zero",
        ),
        (b().weight(|_| 1), "`weight_capacity` is unset, but must be set when `weight` is"),
        (b().key_capacity(1), "`key` is unset, but must be set when `key_capacity` is"),
        (
            b().priority(|_| 0).tenant(|_| 0),
            "`tenant` is set, but must be unset with `priority`: the queue is split by class or by tenant, not both",
        ),
    ];
    for (builder, message) in cases {
        assert_eq!(builder.build().unwrap_err().to_string(), message);
    }
}

#[test]
fn a_refused_change_leaves_the_settings_as_they_were() {
    let (tx, _rx) =
        Buffer::builder::<u8>("b").auto_workers(2..=4).policy(Shed::new(ms(50))).build().unwrap();
    let controller = tx.controller();
    assert_eq!(controller.set_workers(1).unwrap_err().setting(), "auto_workers");
    assert_eq!(
        controller.set_target(Target::new(ms(1)).at_quantile(1.0)).unwrap_err().setting(),
        "target quantile"
    );
    assert_eq!(
        controller.clear_target().unwrap_err().to_string(),
        "`target` is unset, but must be set under `Shed`"
    );
    let snapshot = tx.monitor().snapshot();
    assert_eq!(
        (snapshot.target(), snapshot.scaling().unwrap().max_workers()),
        (Some(ms(50).into()), 4)
    );
}

#[tokio::test(start_paused = true)]
async fn extreme_settings_neither_panic_nor_wrap() {
    for index in 0..POLICIES {
        for (span, capacity) in
            [(Duration::MAX, usize::MAX), (Duration::from_nanos(1), 1_000_000_000)]
        {
            let builder = Buffer::builder("b")
                .capacity(capacity)
                .workers(1_000_000)
                .policy(policy(index))
                .target(span)
                .max_wait(span)
                .expected_service_time(span)
                .handler_timeout(span)
                .discipline(Discipline::AdaptiveLifo(span))
                .priority(|_| 255)
                .priority_ageing(span)
                .origin(move |_| span)
                .deadline(move |_| span);
            let (tx, rx) = builder.build().unwrap();
            serve(rx);
            for _ in 0..40 {
                tx.send_timeout(ms(3), span).await.ok();
                sleep(ms(20)).await;
            }
            let snapshot = tx.monitor().snapshot();
            assert!(!snapshot.to_string().contains("NaN"));
            assert_adds_up(snapshot.counts());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_of_exactly_one_is_solved_at_any_capacity() {
    let (tx, rx) = Buffer::builder("b").capacity(usize::MAX).build().unwrap();
    let monitor = tx.monitor();
    assert!(monitor.predict().is_none() && monitor.snapshot().forecast().textbook().is_none());
    serve(rx);
    send_steadily(&tx, 500, ms(10), ms(10)).await;
    assert!(monitor.snapshot().forecast().textbook().unwrap().mean_in_queue().is_finite());
}

#[tokio::test(start_paused = true)]
async fn a_cut_in_capacity_loses_nothing_and_a_rise_wakes_senders() {
    let (tx, rx) = Buffer::builder("b").capacity(100).build().unwrap();
    fill(&tx, 0..100);
    tx.controller().set_capacity(10).unwrap();
    let mut send = tx.send(100);
    for item in 0..=90 {
        assert!(poll_once(&mut send).is_pending());
        assert_eq!(*rx.try_recv().unwrap(), item);
    }
    send.await.unwrap();
    let other = tx.clone();
    let blocked = tokio::spawn(async move { other.send(101).await });
    sleep(ms(1)).await;
    tx.controller().set_capacity(11).unwrap();
    blocked.await.unwrap().unwrap();
    assert!(drain(&rx).into_iter().eq(91..=101));
}

#[tokio::test(start_paused = true)]
async fn the_workers_can_change_while_running() {
    let (tx, rx) = Buffer::builder("b").build().unwrap();
    serve(rx);
    fill(&tx, [ms(100); 30]);
    let running = || tx.monitor().snapshot().counts().running();
    sleep(ms(10)).await;
    tx.controller().set_workers(8).unwrap();
    sleep(ms(10)).await;
    assert_eq!(running(), 8);
    tx.controller().set_workers(2).unwrap();
    assert_eq!(running(), 8);
    sleep(ms(100)).await;
    assert_eq!((running(), tx.monitor().snapshot().counts().handled()), (2, 8));
}

#[tokio::test(start_paused = true)]
async fn capacity_zero_admits_only_to_a_free_worker() {
    let (tx, rx) = Buffer::builder("b").workers(2).capacity(0).build().unwrap();
    assert!(tx.try_send(ms(5)).is_err());
    serve(rx);
    fill(&tx, [ms(5); 2]);
    assert_eq!(tx.try_send(ms(5)).unwrap_err().reason(), Refusal::Full);
}

#[tokio::test(start_paused = true)]
async fn weight_bounds_the_buffer_and_a_giant_is_refused_at_once() {
    let builder = Buffer::builder("b").weight(|bytes: &usize| *bytes).weight_capacity(1000);
    let (tx, rx, discards) = build(builder.policy(DropOldest::new()));
    fill(&tx, [300, 301, 302]);
    assert_eq!(tx.send(1001).await.unwrap_err().reason(), Refusal::TooLarge);
    assert_eq!(discards.len(), 0);
    fill(&tx, [600]);
    assert_eq!(discards.take(), [(300, DiscardReason::Evicted), (301, DiscardReason::Evicted)]);
    let running = rx.try_recv();
    fill(&tx, [699]);
    assert_eq!(discards.take(), [(699, DiscardReason::Full)]);
    assert_eq!(tx.monitor().snapshot().weight(), Some(902));
    drop(running);
}

#[tokio::test(start_paused = true)]
async fn a_heavy_item_is_not_starved_by_light_ones() {
    let (tx, rx) =
        Buffer::builder("b").weight(|bytes: &usize| *bytes).weight_capacity(10).build().unwrap();
    fill(&tx, [4, 4]);
    let mut heavy = tx.send(9);
    assert!(poll_once(&mut heavy).is_pending() && tx.try_send(1).is_err());
    drain(&rx);
    heavy.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn hooks_and_destructors_may_use_the_buffer() {
    struct Nosy(u32, Arc<OnceLock<Monitor>>);
    impl Drop for Nosy {
        fn drop(&mut self) {
            assert_adds_up(self.1.get().unwrap().snapshot().counts());
        }
    }
    let (monitor, again, seen) =
        (Arc::new(OnceLock::new()), Arc::new(OnceLock::<Sender<Nosy>>::new()), Log::new());
    let (sender, log) = (Arc::downgrade(&again), seen.clone());
    let hook = move |item: Nosy, _| {
        log.push(item.0);
        if item.0 == 0 {
            sender.upgrade().unwrap().get().unwrap().try_send(Nosy(9, item.1.clone())).unwrap();
        }
    };
    let (tx, rx) = Buffer::builder("b")
        .capacity(1)
        .policy(DropOldest::new())
        .on_discard(hook)
        .build()
        .unwrap();
    monitor.set(tx.monitor()).unwrap();
    again.set(tx.clone()).unwrap();
    fill(&tx, [0, 1].map(|id| Nosy(id, monitor.clone())));
    drop(rx);
    assert_eq!(seen.take(), [0, 1, 9]);
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_panics_costs_no_other_item() {
    let seen = Log::new();
    let log = seen.clone();
    let hook = move |item: u8, _| {
        log.push(item);
        std::panic::resume_unwind(Box::new("hook"));
    };
    let (tx, rx) = Buffer::builder("b").on_discard(hook).build().unwrap();
    fill(&tx, 0..3);
    drop(rx);
    assert_eq!(seen.take(), [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn waits_and_deadlines_expire_while_every_worker_hangs() {
    let builder = Buffer::builder("b").max_wait(secs(2)).deadline(|item: &Option<Duration>| *item);
    let (tx, rx, discards) = build(builder);
    tokio::spawn(rx.run(|_| std::future::pending::<()>()));
    fill(&tx, [None, None, Some(secs(1)), Some(Duration::ZERO)]);
    assert_eq!(discards.take(), [(Some(Duration::ZERO), DiscardReason::Deadline)]);
    sleep(ms(999)).await;
    assert_eq!(discards.len(), 0);
    sleep(ms(2)).await;
    assert_eq!(discards.take(), [(Some(secs(1)), DiscardReason::Deadline)]);
    sleep(secs(1)).await;
    assert_eq!(discards.take(), [(None, DiscardReason::MaxWait)]);
}

#[tokio::test(start_paused = true)]
async fn a_maximum_wait_of_zero_still_serves_a_free_worker() {
    let (tx, rx, discards) = build(Buffer::builder("b").max_wait(Duration::ZERO));
    let consumer = serve(rx);
    fill(&tx, [ms(10), ms(20)]);
    drop(tx);
    assert_eq!(consumer.await.unwrap().unwrap().counts().handled(), 1);
    assert_eq!(discards.take(), [(ms(20), DiscardReason::MaxWait)]);
}
