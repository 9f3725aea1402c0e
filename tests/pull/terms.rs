//! What a consumer does about a source's terms: its dead letters, its order and its end.

use std::future::ready;

use pushpace::pull::*;
use pushpace::{Batch, Buffer, Builder, ErrorKind, HandlerError};
use tokio::time::{Instant, sleep, timeout};

use crate::rigged::*;
use crate::support::*;

fn with_no_place(messages: u32) -> Queue {
    backlog(messages).with_terms(TERMS.dead_letters(DeadLetters::Nowhere))
}

async fn run(consumer: Consumer<impl Source>, queue: &Queue) -> Result<(), pushpace::Error> {
    consumer.run_until(queue.drained(), |_| ready(())).await.map(drop)
}

async fn assert_refused(consumer: Consumer<impl Source>, queue: &Queue, setting: &str) {
    let error = run(consumer, queue).await.unwrap_err();
    assert_eq!((error.kind(), queue.deliveries()), (ErrorKind::Config, 0));
    for part in [setting, "keep_dead_letters()", "dead_letter(place)", "discard_dead_letters()"] {
        assert!(error.to_string().contains(part), "{part} is not in: {error}");
    }
}

fn discarding() -> [(&'static str, Builder<u32>); 3] {
    let builder = || Buffer::builder("b");
    [
        ("`deadline`", builder().deadline(|_| Some(Instant::now() + secs(60)))),
        ("`max_wait`", builder().max_wait(secs(60))),
        ("`weight_capacity`", builder().weight(|_| 1).weight_capacity(100)),
    ]
}

#[tokio::test(start_paused = true)]
async fn with_no_place_for_dead_letters_a_setting_that_gives_up_is_refused() {
    let (queue, five) = (with_no_place(3), Retry::new().attempts(5));
    let pull = |builder: Builder<u32>| builder.pull(queue.clone()).unwrap();
    for ack in [false, true] {
        let plain = || pull(Buffer::builder("b")).ack_discarded(ack);
        assert_refused(plain().retry(five), &queue, "`attempts`").await;
        assert_refused(plain().max_deliveries(9), &queue, "`max_deliveries`").await;
        let decoded = Decoded::new(queue.clone(), u8::try_from);
        let decoded = Buffer::builder("b").pull(decoded).unwrap().ack_discarded(ack);
        assert_refused(decoded, &queue, "`Decoded`").await;
    }
    assert_refused(pull(Buffer::builder("b").retry(five)), &queue, "`attempts`").await;
    for (setting, builder) in discarding() {
        assert_refused(pull(builder), &queue, setting).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_loss_that_is_asked_for_by_name_needs_no_place() {
    for (_, builder) in discarding() {
        let queue = with_no_place(3);
        run(builder.pull(queue.clone()).unwrap().ack_discarded(true), &queue).await.unwrap();
        assert_eq!(queue.acked(), [0, 1, 2]);
    }
    let queue = Queue::from_iter([1, 256]).with_terms(TERMS.dead_letters(DeadLetters::Discarded));
    let consumer = Buffer::builder("b").pull(Decoded::new(queue.clone(), u8::try_from)).unwrap();
    run(consumer, &queue).await.unwrap();
    assert_eq!((queue.acked(), queue.lost()), (vec![1], vec![256]));
}

#[tokio::test(start_paused = true)]
async fn with_no_place_a_bad_message_stays_in_its_order_until_it_is_mended() {
    for (keyed, batched) in [(false, false), (true, false), (false, true), (true, true)] {
        let (queue, mended) = (with_no_place(40), Instant::now() + secs(3600));
        let builder = Buffer::builder("b").workers(4);
        let builder = if keyed { builder.key(|id: &u32| id % 4) } else { builder };
        let (calls, source) = (Log::new(), queue.clone());
        let log = calls.clone();
        let store = move |ids: Vec<u32>| {
            let is_bad = ids.contains(&5) && Instant::now() < mended;
            is_bad.then(|| log.push(()));
            ready(if is_bad { Err(HandlerError::permanent("bad row")) } else { Ok(()) })
        };
        let stop = async {
            sleep(secs(600)).await;
            assert_eq!(queue.unsettled(), if keyed { 9 } else { 1 });
            queue.drained().await;
        };
        let ran = if batched {
            let consumer = builder.pull(source).unwrap().batches(Batch::up_to(8));
            consumer.run_until(stop, store).await
        } else {
            builder.pull(source).unwrap().run_until(stop, move |id| store(vec![id])).await
        };
        assert_eq!(ran.unwrap().counts().given_up(), 0);
        assert_eq!((queue.acked().len(), given(&queue, Verdict::DeadLetter)), (40, vec![]));
        assert!(calls.len() < 120, "{} calls in an hour", calls.len());
        assert!(!keyed || queue.acked().iter().filter(|&id| id % 4 == 1).is_sorted());
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_needs_a_key_refuses_a_buffer_with_none() {
    let queue = backlog(1).with_terms(TERMS.needs_key(true));
    assert_eq!(Buffer::builder("b").pull(queue.clone()).unwrap_err().setting(), "key");
    assert!(Buffer::builder("b").key(|id: &u32| *id).pull(queue).is_ok());
}

#[tokio::test(start_paused = true)]
async fn with_keys_fetches_overlap_only_if_the_source_keeps_their_order() {
    for (keyed, ordered) in [(false, false), (true, false), (true, true)] {
        let queue = backlog(2000).with_terms(TERMS.max_credit(10).ordered_fetches(ordered));
        let source = Rigged::new(&queue, Rig::default());
        let builder = Buffer::builder("b").workers(16);
        let builder = if keyed { builder.key(|id: &u32| id % 100) } else { builder };
        let consumer = builder.pull(Decoded::new(source.clone(), u32::try_from)).unwrap();
        consumer.run_until(queue.drained(), |_| sleep(ms(2))).await.unwrap();
        let rig = source.rig.lock();
        assert_eq!((rig.was_keyed, rig.most_open_fetches > 1), (keyed, !keyed || ordered));
    }
}

#[tokio::test(start_paused = true)]
async fn at_the_end_of_its_source_a_consumer_finishes_its_retries_and_returns() {
    for (messages, keyed) in [(0, false), (50, false), (50, true)] {
        let queue = backlog(messages);
        let source = Rigged::new(&queue, Rig { ends: true, ..Rig::default() });
        let builder = Buffer::builder("b").workers(4);
        let builder = if keyed { builder.key(|id: &u32| id % 4) } else { builder };
        let consumer = builder.pull(Decoded::new(source.clone(), u32::try_from)).unwrap();
        // The last two take longer than the grace of a shutdown.
        let handler = |id| async move {
            sleep(if id >= 48 { secs(40) } else { ms(5) }).await;
            if id % 7 == 0 && pushpace::attempt() < 3 { Err("not yet") } else { Ok(()) }
        };
        timeout(secs(600), consumer.run(handler)).await.unwrap().unwrap();
        assert_eq!((queue.acked().len(), source.rig.lock().closes), (messages as usize, 1));
    }
}

#[test]
fn limits_of_zero_are_refused() {
    let (terms, zero) = (Terms::new(), secs(0));
    for (setting, terms) in [
        ("delivery_limit", terms.delivery_limit(0)),
        ("max_unsettled", terms.max_unsettled(0)),
        ("max_hold", terms.max_hold(zero)),
        ("retention", terms.retention(zero)),
    ] {
        let refusal = Buffer::builder("b").pull(Queue::new().with_terms(terms)).unwrap_err();
        assert_eq!(refusal.setting(), setting);
    }
}
