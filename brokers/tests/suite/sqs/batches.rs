//! Batch calls that fail in part or are slow.

use std::sync::Arc;

use pushpace::pull::{Settlement, Source, Verdict};
use tokio::sync::Barrier;

use super::scripted::{Script, start};

#[tokio::test]
async fn only_the_entries_that_may_yet_succeed_are_sent_again() {
    let faults =
        vec![("h2", "InternalError"), ("h13", "InternalError"), ("h4", "ReceiptHandleIsInvalid")];
    let (source, receipts, script) = start(Script { faults, ..<_>::default() }, 2).await;
    let verdicts = [Verdict::Ack, Verdict::HandBack].into_iter().cycle();
    let batch: Vec<_> =
        receipts.iter().zip(verdicts).map(|(one, end)| Settlement::new(one.clone(), end)).collect();
    assert!(!source.settle(&batch).await.unwrap_err().is_fatal());
    assert_eq!(std::mem::take(&mut script.lock().handles).len(), 20);
    let revoked: Vec<_> = (0..20).filter(|&index| source.is_revoked(&receipts[index])).collect();
    assert_eq!(revoked, [3]);

    source.settle(&batch).await.unwrap();
    script.lock().handles.sort();
    assert_eq!(script.lock().handles, ["h13", "h2"]);
}

#[tokio::test]
async fn a_lease_that_has_lapsed_is_revoked_and_the_others_are_extended() {
    let faults = vec![("h1", "AWS.SimpleQueueService.MessageNotInflight")];
    let (source, receipts, _) = start(Script { faults, ..<_>::default() }, 1).await;
    assert!(!source.extend(&receipts).await.unwrap_err().is_fatal());
    assert!(source.is_revoked(&receipts[0]) && !source.is_revoked(&receipts[1]));
}

#[tokio::test]
async fn deletes_go_out_in_parallel() {
    let together = Some(Arc::new(Barrier::new(5)));
    let (source, receipts, script) = start(Script { together, ..<_>::default() }, 5).await;
    let batch: Vec<_> = receipts.into_iter().map(|r| Settlement::new(r, Verdict::Ack)).collect();
    source.settle(&batch).await.unwrap();
    assert_eq!(script.lock().handles.len(), 50);
}
