//! Real threads. Nothing here is timed: a fault shows as a wrong count or a hang.

use std::rc::Rc;
use std::sync::{Arc, Barrier};
use std::thread;

use pushpace::Buffer;

use crate::support::*;

#[test]
fn plain_threads_need_no_runtime() {
    let (tx, rx) = Buffer::builder("b").workers(3).capacity(2).build().unwrap();
    let total: u64 = thread::scope(|scope| {
        for tx in vec![tx; 3] {
            scope.spawn(move || (1..=20_000).for_each(|item| _ = tx.blocking_send(item).unwrap()));
        }
        let sum = || std::iter::from_fn(|| rx.blocking_recv().map(|guard| *guard)).sum::<u64>();
        [scope.spawn(sum), scope.spawn(sum)].map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert_eq!(total, 3 * 20_000 * 20_001 / 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn handlers_that_block_their_threads_run_in_parallel() {
    for _ in 0..50 {
        let barrier = Arc::new(Barrier::new(3));
        let handler = move |_| {
            let barrier = barrier.clone();
            async move { _ = barrier.wait() }
        };
        let consuming =
            Buffer::builder("b").workers(3).consume(futures::stream::iter(0..30), handler);
        assert_eq!(tokio::spawn(consuming).await.unwrap().unwrap().counts().handled(), 30);
    }
}

#[tokio::test(start_paused = true)]
async fn guards_serve_handlers_that_are_not_send() {
    use futures::StreamExt;
    let (tx, rx) = Buffer::builder("b").workers(4).build().unwrap();
    fill(&tx, [ms(10); 8]);
    drop(tx);
    let (monitor, local) = (rx.monitor(), Rc::new(()));
    let handle = |guard: pushpace::Guard<_>| {
        let local = local.clone();
        async move {
            tokio::time::sleep(*guard).await;
            drop(local);
        }
    };
    rx.for_each_concurrent(None, handle).await;
    assert_eq!(monitor.snapshot().uptime(), ms(20));
}

#[test]
fn a_buffer_outlives_its_first_runtime() {
    let (tx, _rx, discards) = build(Buffer::builder("b").max_wait(ms(50)).capacity(1));
    paused(async { fill(&tx, [1]) });
    paused(async { _ = tx.send(2).await.unwrap() });
    assert_eq!(discards.len(), 1);
}

#[test]
fn the_maximum_wait_outlives_the_timers_runtime_while_a_worker_hangs() {
    let (tx, rx, discards) = build(Buffer::builder("b").max_wait(ms(300)));
    let first = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    first.block_on(async {
        fill(&tx, [1]);
        tokio::task::yield_now().await;
    });
    paused(async {
        tokio::spawn(rx.run(|_| std::future::pending::<()>()));
        fill(&tx, [2]);
        tokio::time::sleep(ms(10)).await;
        first.shutdown_background();
        tokio::time::sleep(secs(60)).await;
        assert_eq!(discards.take(), [(2, pushpace::DiscardReason::MaxWait)]);
    });
}

#[test]
fn a_consumer_takes_the_timer_from_a_runtime_that_only_sends() {
    let limit = pushpace::RateLimit::per_second(100.0);
    let (tx, rx) = Buffer::builder("b").rate_limit(limit).build().unwrap();
    let idle = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    idle.block_on(async move {
        fill(&tx, 0..3);
        tokio::task::yield_now().await;
    });
    paused(async {
        let ended = tokio::time::timeout(secs(60), rx.run(|_| async {})).await;
        assert_eq!(ended.unwrap().unwrap().counts().handled(), 3);
    });
}
