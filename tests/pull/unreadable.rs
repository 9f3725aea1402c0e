//! Messages that must not reach the handler: those that do not decode, and those that crash.

use std::sync::Arc;

use pushpace::Buffer;
use pushpace::pull::*;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::rigged::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn each_message_is_decoded_once_and_a_bad_one_is_dead_lettered() {
    let queue = MemorySource::from_iter(["1", "two", "3", "", "5"]).round_trip(ms(20));
    let (decoded, started) = (Log::new(), Log::new());
    let (decoder_log, handler_log) = (decoded.clone(), started.clone());
    let source = Decoded::new(queue.clone(), move |text| {
        decoder_log.push(text);
        text.is_empty().then(|| std::panic::resume_unwind(Box::new("nothing there")));
        text.parse::<u32>()
    });
    let handler = move |number| {
        handler_log.push(number);
        std::future::ready(if handler_log.len() == 1 { Err("not yet") } else { Ok(()) })
    };
    let consumer = Buffer::builder("b").workers(4).key(|number| number % 2).pull(source).unwrap();
    let report = consumer.run_until(queue.drained(), handler).await.unwrap();
    assert_eq!((decoded.len(), started.take()), (5, vec![1, 1, 3, 5]));
    assert_eq!(queue.dead_letters(), ["two", ""]);
    let settlements = queue.settlements();
    let reasons: Vec<_> = settlements.iter().filter_map(Settlement::error).collect();
    let invalid = "it does not decode: invalid digit found in string";
    assert_eq!(reasons, [invalid, "the decoder panicked: nothing there"]);
    assert_eq!(report.snapshot().source().unwrap().dead_lettered(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_crashes_the_process_is_dead_lettered_and_its_neighbours_are_not() {
    for guilty in [0, 3, 7] {
        let (queue, mut crashes, given_up) = (backlog(8), 0, Log::new());
        while queue.unsettled() > 0 {
            let crash = Arc::new(Notify::new());
            let alarm = Arc::clone(&crash);
            let log = given_up.clone();
            let builder = Buffer::builder("b").on_give_up(move |it| log.push(it.into_item()));
            let consumer = builder.workers(8).pull(queue.clone()).unwrap();
            let running = consumer.max_deliveries(5).run_until(queue.drained(), move |id| {
                (id == guilty).then(|| alarm.notify_one());
                sleep(ms(100))
            });
            tokio::select! {
                () = crash.notified() => crashes += 1,
                report = running => drop(report.unwrap()),
            }
        }
        assert_eq!((crashes, queue.dead_letters(), queue.acked().len()), (5, vec![guilty], 7));
        assert_eq!(given_up.take(), [Some(guilty)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_of_no_deliveries_is_refused_by_name() {
    let consumer = Buffer::builder("b").pull(backlog(1)).unwrap().max_deliveries(0);
    let error = consumer.run(|_| async {}).await.unwrap_err();
    assert!(error.to_string().contains("max_deliveries"), "{error}");
}
