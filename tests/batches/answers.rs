//! Handlers' values, as a stream and as replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use pushpace::policy::{DropIncoming, Reject};
use pushpace::{
    Asker, Batch, DiscardReason, ErrorKind, HandlerError, Outcome, Refusal, Results, Retry,
    Unanswered,
};
use tokio::time::{Instant, sleep, timeout};

use crate::forming::buffer;
use crate::support::{Log, ms, secs};

async fn nap(millis: u32) -> u32 {
    sleep(ms(millis.into())).await;
    millis
}

async fn doubles(items: Vec<u32>) -> Result<Vec<u32>, &'static str> {
    sleep(ms(10)).await;
    if items.contains(&13) { Err("unlucky") } else { Ok(items.iter().map(|it| 2 * it).collect()) }
}

#[tokio::test(start_paused = true)]
async fn values_come_in_order_or_as_they_finish() {
    let naps = || buffer().workers(3).map(stream::iter([30, 10, 25, 5]), nap).unwrap();
    assert_eq!(naps().try_collect::<Vec<_>>().await.unwrap(), [30, 10, 25, 5]);
    assert_eq!(naps().unordered().try_collect::<Vec<_>>().await.unwrap(), [10, 5, 25, 30]);
}

#[tokio::test(start_paused = true)]
async fn a_busy_reader_holds_the_source_back_and_stalls_no_handler() {
    let taken = Arc::new(AtomicU32::new(0));
    let counter = Arc::clone(&taken);
    let source = stream::repeat(10).inspect(move |_| _ = counter.fetch_add(1, Ordering::Relaxed));
    let mut results = buffer().workers(2).map(source, nap).unwrap().ahead(8);
    results.next().await;
    sleep(secs(60)).await;
    assert_eq!(taken.load(Ordering::Relaxed), 1 + 8);
    let snapshot = results.monitor().snapshot();
    assert_eq!(snapshot.counts().handled(), 1 + 8);
    assert!(snapshot.latencies().system_time().quantile(1.0) < Some(ms(50)), "{snapshot}");
}

#[tokio::test(start_paused = true)]
async fn one_slow_item_holds_up_only_as_many_as_may_run_ahead() {
    let source = stream::once(async { 60_000 }).chain(stream::repeat(1));
    let mut results = buffer().workers(2).capacity(10).map(source, nap).unwrap();
    assert!(timeout(secs(30), results.next()).await.is_err());
    assert_eq!(results.monitor().snapshot().counts().offered(), 12);
    assert_eq!(results.next().await.unwrap().unwrap(), 60_000);
}

#[tokio::test(start_paused = true)]
async fn every_item_has_an_element_whatever_its_fate() {
    let builder = buffer().capacity(3).policy(DropIncoming::new()).handler_timeout(secs(1));
    let handler = |item| async move {
        match item {
            0 => Err(HandlerError::permanent("bad")),
            1 => panic!("on purpose"),
            2 => Ok(nap(5000).await),
            _ => Ok(item),
        }
    };
    let mut results = builder.try_map(stream::iter(0..5), handler).unwrap().ahead(5);
    let fates: Vec<_> = (results.by_ref())
        .map(|result| match result {
            Ok(_) => Ok(Outcome::Ok),
            Err(Unanswered::Failed(failure)) => Ok(failure.outcome()),
            Err(Unanswered::Discarded(reason)) => Err(reason),
            Err(other) => panic!("{other}"),
        })
        .collect()
        .await;
    let ran = [Outcome::Failed, Outcome::Panicked, Outcome::TimedOut, Outcome::Ok].map(Ok);
    assert_eq!(fates, [&ran[..], &[Err(DiscardReason::Full)]].concat());
    assert_eq!(results.report().unwrap().counts().offered(), 5);
}

#[tokio::test(start_paused = true)]
async fn only_the_last_attempt_is_an_element() {
    let flaky =
        |item| async move { if pushpace::attempt() < item { Err("not yet") } else { Ok(item) } };
    let results =
        buffer().retry(Retry::new().attempts(3)).try_map(stream::iter([3, u32::MAX, 1]), flaky);
    let values: Vec<_> = results.unwrap().map(Result::ok).collect().await;
    assert_eq!(values, [Some(3), None, Some(1)]);
}

#[tokio::test(start_paused = true)]
async fn a_buffer_that_stops_says_so_last() {
    let builder = buffer().stop_on_failure(true);
    let results = builder.try_map(stream::iter(0..), |_| async { Err::<(), _>("fatal") });
    let last = results.unwrap().collect::<Vec<_>>().await.pop();
    assert!(matches!(last, Some(Err(Unanswered::Stopped(it))) if it.kind() == ErrorKind::Handler));
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "the source broke")]
async fn a_panic_of_the_source_reaches_the_reader() {
    let source = stream::iter(0..5).inspect(|&item| assert!(item < 3, "the source broke"));
    buffer().map(source, nap).unwrap().count().await;
}

#[tokio::test(start_paused = true)]
async fn dropping_the_stream_ends_the_work() {
    let mut results = buffer().capacity(2).map(stream::repeat(10), nap).unwrap();
    let monitor = results.monitor();
    results.next().await;
    drop(results);
    sleep(ms(1)).await;
    let snapshot = monitor.snapshot();
    assert!(snapshot.is_closed());
    assert_eq!(snapshot.counts().running() + snapshot.counts().waiting(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_batches_loses_only_its_poison() {
    let builder = buffer().workers(2).retry(Retry::new().attempts(1)).batches(Batch::up_to(16));
    let results = builder.try_map(stream::iter(0..100), doubles).unwrap();
    let values: Vec<_> = results.map(Result::ok).collect().await;
    assert_eq!(values, (0..100).map(|it| (it != 13).then_some(2 * it)).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn each_caller_gets_its_own_answer_from_a_shared_call() {
    let (asker, serving) = buffer().batches(Batch::up_to(50)).serve(doubles).unwrap();
    let (serving, start) = (tokio::spawn(serving), Instant::now());
    let answers = join_all((100..200).map(async |item| asker.ask(item).await.unwrap())).await;
    assert!(answers.into_iter().eq((100..200).map(|item| 2 * item)));
    assert_eq!(start.elapsed(), ms(20));
    drop(asker);
    assert_eq!(serving.await.unwrap().unwrap().snapshot().batches().unwrap().batches(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_number_of_values_reaches_no_caller() {
    let short = |items: Vec<u32>| doubles(items[1..].to_vec());
    let (asker, serving) = buffer().batches(Batch::up_to(50)).serve(short).unwrap();
    tokio::spawn(serving);
    for answer in join_all([asker.ask(1), asker.ask(2)]).await {
        let text = answer.unwrap_err().to_string();
        assert_eq!(text, "a handler failed: it gave 0 results for a batch of 1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_leaves_frees_its_place_and_costs_no_work() {
    let served = Log::new();
    let log = served.clone();
    let builder = buffer().capacity(1).policy(Reject::new()).batches(Batch::fixed(1));
    let handler = move |items: Vec<u32>| {
        log.push(items[0]);
        doubles(items)
    };
    let (asker, serving) = builder.serve(handler).unwrap();
    tokio::spawn(serving);
    let later = async {
        sleep(ms(5)).await;
        asker.ask(4).await
    };
    let (first, impatient, refused, later) =
        tokio::join!(biased; asker.ask(1), timeout(ms(2), asker.ask(2)), asker.ask(3), later);
    assert_eq!((first.unwrap(), impatient.is_err(), later.unwrap()), (2, true, 8));
    assert!(matches!(refused, Err(Unanswered::Refused(it)) if it.reason() == Refusal::Full));
    assert_eq!(served.take(), [1, 4]);
}

#[tokio::test(start_paused = true)]
async fn no_caller_hangs_when_the_server_goes() {
    let (asker, serving) = buffer().batches(Batch::fixed(1)).serve(doubles).unwrap();
    let (running, waiting, _) = tokio::join!(asker.ask(1), asker.ask(2), timeout(ms(5), serving));
    assert!(running.is_err() && waiting.is_err());
    assert!(matches!(asker.ask(3).await, Err(Unanswered::Refused(it)) if it.is_closed()));
}

#[test]
fn the_handles_cross_threads() {
    fn is_send<T: Send + Unpin>() {}
    fn is_shared<T: Send + Sync>() {}
    is_send::<Results<std::marker::PhantomPinned>>();
    is_shared::<Asker<u32, u32>>();
    is_shared::<Unanswered>();
}
