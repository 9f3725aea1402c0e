//! Failures as the holders of guards, askers and controllers meet them.

use std::time::Duration;

use futures::future::join_all;
use pushpace::{Batch, Buffer, ErrorKind, HandlerError, Outcome, Receiver, Retry, Unanswered};
use tokio::time::{sleep, timeout};

use crate::rig::Fault::*;
use crate::rig::*;

/// A handler for `serve`, which answers each row with its id.
fn ids(
    store: &Store,
    rows: Vec<Message>,
) -> impl Future<Output = Result<Vec<u32>, HandlerError>> + use<> {
    let ids = rows.iter().map(|row| row.id).collect();
    let inserted = store.insert(rows);
    async { inserted.await.map(|()| ids) }
}

#[test]
fn one_bad_input_fails_only_its_own_caller() {
    for (callers, bad, fault) in
        [(64, &[17][..], Unlabelled), (64, &[0], Permanent), (200, &[3, 4, 199], Panic)]
    {
        paused(async {
            let inputs = messages(callers, |it| it.is_bad = bad.contains(&it.id));
            let store = Store::new(inputs.len(), move |it| it.refusing_bad(fault));
            let batches = Buffer::builder("lookups").batches(Batch::fixed(64));
            let (asker, serving) = batches.serve(move |rows| ids(&store, rows)).unwrap();
            tokio::spawn(serving);
            let patience = |input: &Message| if input.is_bad { hours(2) } else { secs(5) };
            let answers = join_all(inputs.iter().map(|it| timeout(patience(it), asker.ask(*it))));
            let is_wrong = |(input, answer): &(&Message, _)| match answer {
                Ok(Ok(id)) => *id != input.id,
                Ok(Err(Unanswered::Failed(_))) => !input.is_bad,
                _ => true,
            };
            let wrong: Vec<_> = inputs.iter().zip(answers.await).filter(is_wrong).collect();
            assert!(wrong.is_empty(), "{fault:?}: {} wrong, first {:?}", wrong.len(), wrong[0]);
        });
    }
}

#[test]
fn a_failed_question_is_withdrawn_when_its_caller_leaves() {
    // The caller leaves between two calls, or during the first.
    for (leaves, fault) in [(ms(100), Unlabelled), (ms(5), Unlabelled), (ms(15), Unavailable)] {
        paused(async {
            let store = Store::new(1, move |_| Reply::failing(fault));
            let handler = store.clone();
            let batches = Buffer::builder("lookups").retry(Retry::new()).batches(Batch::fixed(8));
            let (asker, serving) = batches.serve(move |rows| ids(&handler, rows)).unwrap();
            let serving = tokio::spawn(serving);
            timeout(leaves, asker.ask(messages(1, |_| {})[0])).await.unwrap_err();
            sleep(minutes(5)).await;
            let late = store.take_log().calls.iter().filter(|call| call.at > leaves).count();
            assert_eq!(late, 0, "calls for a caller who left at {leaves:?}, {fault:?}");
            drop(asker);
            timeout(secs(1), serving).await.expect("the buffer ends").unwrap().unwrap();
        });
    }
}

#[derive(Clone, Copy, Debug)]
enum Exit {
    QuestionMark,
    Abandon,
    DropsTheSlot,
}

/// Leaves by `exit` at the first failure.
async fn work(rx: &Receiver<Message>, store: &Store, exit: Exit) -> Result<(), HandlerError> {
    while let Some(guard) = rx.recv().await {
        let result = store.insert(vec![*guard]).await;
        match exit {
            Exit::Abandon if result.is_err() => guard.abandon(),
            Exit::DropsTheSlot => {
                let (_row, slot) = guard.into_parts();
                result?;
                slot.finish(());
            }
            _ => {
                result?;
                guard.finish(());
            }
        }
    }
    Ok(())
}

fn assert_retried_after(exit: Exit) {
    paused(async {
        let fails = |it: Request| it.message.id % 10 == 3 && it.tries == 0;
        let store = Store::new(100, move |it| Reply::failing_if(fails(it), Unlabelled));
        let builder = Buffer::builder("rows").key(|it: &Message| it.key).retry(Retry::new());
        let (tx, rx) = builder.build().unwrap();
        tx.send_many(messages(100, |_| {})).await.unwrap();
        drop(tx);
        while work(&rx, &store, exit).await.is_err() {}
        let written: Vec<u32> = store.take_log().writes.iter().map(|(_, id)| *id).collect();
        assert!(written.iter().copied().eq(0..100), "{} written: {written:?}", written.len());
        assert_eq!(rx.finished().await.unwrap().counts().handled_with(Outcome::Ok), 100);
    });
}

#[test]
fn under_retry_a_guard_that_is_dropped_unfinished_has_failed() {
    assert_retried_after(Exit::QuestionMark);
    assert_retried_after(Exit::DropsTheSlot);
}

#[test]
fn under_retry_an_abandoned_item_runs_again() {
    assert_retried_after(Exit::Abandon);
}

#[test]
fn a_stated_timeout_applies_to_guards_or_is_refused() {
    paused(async {
        let builder = Buffer::builder("rows").retry(Retry::new()).handler_timeout(secs(5));
        let Ok((tx, rx)) = builder.build() else { return };
        tx.send(7_u32).await.unwrap();
        let Some(_held_for_ever) = rx.recv().await else {
            return assert_eq!(rx.finished().await.unwrap_err().kind(), ErrorKind::Config);
        };
        let again = timeout(minutes(1), rx.recv()).await.expect("the timeout is ignored");
        assert_eq!(again.as_deref(), Some(&7));
    });
}

#[test]
fn a_paused_buffer_that_nobody_can_resume_ends() {
    for (count, controller_lives) in [(10, Duration::ZERO), (10, minutes(1)), (0, minutes(1))] {
        paused(async {
            let (tx, rx) = Buffer::builder("rows").build().unwrap();
            let controller = tx.controller();
            controller.pause();
            let serving = tokio::spawn(rx.run(|_: u64| sleep(ms(10))));
            tx.send_many(0..count).await.unwrap();
            drop(tx);
            sleep(controller_lives).await;
            assert_eq!(controller.monitor().snapshot().counts().handled(), 0);
            drop(controller);
            match timeout(minutes(1), serving).await.expect("it never ends").unwrap() {
                Ok(report) => assert_eq!(report.counts().handled_with(Outcome::Ok), count),
                Err(error) => assert_eq!(error.report().unwrap().counts().discarded(), count),
            }
        });
    }
}
