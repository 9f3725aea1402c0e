//! When a batch leaves, what is in it, and what becomes of its items.

use std::time::Duration;

use futures::stream;
use pushpace::policy::{Context, Policy, Start, Starting};
use pushpace::{Batch, Buffer, Builder, ErrorKind, Outcome, Report, Retry, Sender};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::support::{Log, fill, ms, secs};

/// Each call, with the millisecond at which it started.
pub type Calls = Log<(u64, Vec<u32>)>;

/// Serves in calls of 10 ms.
pub fn serve(builder: Builder<u32>, batch: Batch) -> (Sender<u32>, Calls, JoinHandle<Report>) {
    let (tx, rx) = builder.build().unwrap();
    let (calls, start) = (Calls::new(), Instant::now());
    let log = calls.clone();
    let running = rx.batches(batch).run(move |items| {
        log.push((start.elapsed().as_millis() as u64, items));
        sleep(ms(10))
    });
    (tx, calls, tokio::spawn(async { running.await.unwrap() }))
}

pub fn buffer() -> Builder<u32> {
    Buffer::builder("batches")
}

#[tokio::test(start_paused = true)]
async fn a_free_worker_takes_what_is_there() {
    let (tx, calls, done) = serve(buffer(), Batch::up_to(3));
    fill(&tx, [1]);
    sleep(ms(1)).await;
    fill(&tx, 2..=5);
    sleep(secs(1)).await;
    drop(tx);
    let report = done.await.unwrap();
    assert_eq!(calls.take(), [(0, vec![1]), (10, vec![2, 3, 4]), (20, vec![5])]);
    let stats = report.snapshot().batches().unwrap();
    assert_eq!(
        (stats.left_idle(), stats.left_full(), stats.items(), stats.largest()),
        (2, 1, 5, 3)
    );
    assert!(stats.cost(2).unwrap().abs_diff(ms(10)) < ms(1), "{stats}");
}

#[tokio::test(start_paused = true)]
async fn a_lingering_batch_leaves_on_time_or_full_or_at_shutdown() {
    let (tx, calls, done) = serve(buffer(), Batch::fixed(3).linger(ms(50)));
    for (item, then) in [(1, 20), (2, 80), (3, 1), (4, 1), (5, 98), (6, 5)] {
        fill(&tx, [item]);
        sleep(ms(then)).await;
    }
    drop(tx);
    let report = done.await.unwrap();
    assert_eq!(calls.take(), [(50, vec![1, 2]), (102, vec![3, 4, 5]), (205, vec![6])]);
    let stats = report.snapshot().batches().unwrap();
    assert_eq!(
        (stats.left_after_waiting(), stats.left_full(), stats.left_at_shutdown()),
        (1, 1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn no_batch_lingers_for_what_cannot_enter() {
    let builder = buffer().weight(|_| 1).weight_capacity(2);
    let (tx, calls, _done) = serve(builder, Batch::fixed(100).linger(Duration::MAX));
    tx.send_many(1..=3).await.unwrap();
    assert_eq!(calls.take(), [(0, vec![1, 2])]);
}

#[tokio::test(start_paused = true)]
async fn the_weight_limit_holds_and_a_heavier_item_goes_alone() {
    let builder = buffer().weight(|&item| item as usize).weight_capacity(1000);
    let (tx, calls, done) = serve(builder, Batch::up_to(100).weight_limit(10));
    fill(&tx, [4, 5, 2, 30, 1, 9]);
    drop(tx);
    done.await.unwrap();
    let batches: Vec<_> = calls.take().into_iter().map(|call| call.1).collect();
    assert_eq!(batches, [vec![4, 5], vec![2], vec![30], vec![1, 9]]);
}

#[tokio::test(start_paused = true)]
async fn a_search_finds_the_poison_and_spends_no_attempt_of_the_others() {
    let (given_up, stored) = (Log::new(), Log::new());
    let (log, store) = (given_up.clone(), stored.clone());
    let builder = buffer().retry(Retry::new().attempts(1));
    let (tx, rx) = builder.on_give_up(move |it| log.push(it.into_item())).build().unwrap();
    fill(&tx, 0..64);
    drop(tx);
    let calls = Log::new();
    let log = calls.clone();
    let handler = move |items: Vec<u32>| {
        log.push(());
        let result = if items.contains(&37) { Err("poison") } else { Ok(()) };
        items.into_iter().filter(|_| result.is_ok()).for_each(|item| store.push(item));
        async move { result }
    };
    let report = rx.batches(Batch::fixed(64)).run(handler).await.unwrap();
    assert_eq!(given_up.take(), [Some(37)]);
    assert_eq!(stored.take(), (0..64).filter(|&it| it != 37).collect::<Vec<_>>());
    assert_eq!(calls.len(), 9, "halving both halves each time would take 13");
    assert_eq!(report.counts().handled_with(Outcome::Ok), 63);
}

#[tokio::test(start_paused = true)]
async fn settings_that_do_not_combine_are_named() {
    let cases = [
        (Batch::up_to(0), "batch size"),
        (Batch::up_to(5).fill(), "target"),
        (Batch::up_to(5).weight_limit(9), "weight"),
    ];
    for (batch, setting) in cases {
        let running = buffer().batches(batch).consume(stream::iter(0..3), |_| async {});
        let error = running.await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().starts_with(&format!("`{setting}` is")), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_item_that_is_put_off_while_others_are_shed_joins_its_batch_once() {
    /// Discards the second to the fourth item that start.
    struct Picky(u32);
    impl Policy for Picky {
        fn name(&self) -> &str {
            "picky"
        }
        fn on_start(&mut self, _: &mut Context<'_, Starting>) -> Start {
            self.0 += 1;
            if (2..=4).contains(&self.0) { Start::discard() } else { Start::run() }
        }
    }
    let (tx, calls, done) = serve(buffer().key(|item| item % 5).policy(Picky(0)), Batch::fixed(4));
    fill(&tx, 0..6);
    drop(tx);
    done.await.unwrap();
    assert_eq!(calls.take(), [(0, vec![0, 5, 4])]);
}
