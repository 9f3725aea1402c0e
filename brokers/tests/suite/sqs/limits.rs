//! SQS's own limits and refusals, and what a copy carries.

use std::time::Duration;

use pushpace::pull::{Fetch, Notice, Settlement, Source, Verdict};
use pushpace_brokers::sqs::aws_sdk_sqs::types::{
    MessageAttributeValue, MessageSystemAttributeName, MessageSystemAttributeNameForSends,
    MessageSystemAttributeValue,
};
use serde_json::json;

use super::scripted::{Script, start};
use super::{ACCOUNT, Fifo, Standard};
use crate::support::*;

#[tokio::test]
async fn a_fifo_poll_that_failed_is_repeated_under_its_own_id() {
    let refusals = vec![("ReceiveMessage", "Mishap")];
    let (source, _, script) =
        start(Script { ending: ".fifo", refusals, ..<_>::default() }, 0).await;
    assert!(!Fetch::once(&source, 1).await.unwrap_err().is_fatal());
    for _ in 0..2 {
        Fetch::once(&source, 1).await.unwrap();
    }
    let polls = script.lock().requests_to("ReceiveMessage");
    let ids = Vec::from_iter(polls.iter().map(|poll| &poll["ReceiveRequestAttemptId"]));
    assert!(ids[0].is_string() && ids[0] == ids[1] && ids[1] != ids[2], "{ids:?}");
}

#[tokio::test]
async fn a_key_that_cannot_be_used_ends_the_consumer() {
    let codes = [
        "KMS.InvalidStateException",
        "KMS.InvalidKeyUsageException",
        "KMS.OptInRequired",
        "KmsInvalidState",
        "AWS.SimpleQueueService.UnsupportedOperation",
    ];
    let refusals = codes.map(|code| ("ReceiveMessage", code)).into();
    let (source, ..) = start(Script { refusals, ..<_>::default() }, 0).await;
    for code in codes {
        assert!(Fetch::once(&source, 1).await.unwrap_err().is_fatal(), "{code}");
    }
}

#[tokio::test]
async fn a_role_that_may_not_send_leaves_a_dead_letter_to_the_redrive_policy() {
    let arn = format!("arn:aws:sqs:us-east-1:{ACCOUNT}:dead");
    let policy = json!({ "deadLetterTargetArn": arn, "maxReceiveCount": 3 }).to_string();
    for action in ["GetQueueUrl", "SendMessage"] {
        let (attributes, refusals) =
            (json!({ "RedrivePolicy": policy }), vec![(action, "AccessDenied"); 2]);
        let (source, receipts, script) =
            start(Script { attributes, refusals, ..<_>::default() }, 1).await;
        source.settle(&[Settlement::new(receipts[0].clone(), Verdict::DeadLetter)]).await.unwrap();
        assert!(matches!(&source.notices()[..], [Notice::Warning { .. }]));

        // It comes again, and goes straight back.
        script.lock().received = 0;
        let deliveries = Fetch::once(&source, 2).await.unwrap();
        assert_eq!(Vec::from_iter(deliveries.iter().map(|one| one.message().id())), ["h2"]);
        let script = script.lock();
        let releases = script.requests_to("ChangeMessageVisibilityBatch");
        assert!(releases.iter().all(|release| release["Entries"][0]["VisibilityTimeout"] == 0));
        assert_eq!((releases.len(), script.requests_to("DeleteMessageBatch").len()), (2, 0));
    }
}

#[tokio::test]
async fn a_dead_letter_that_neither_we_nor_sqs_can_move_ends_the_consumer() {
    let arn = format!("arn:aws:sqs:us-east-1:{ACCOUNT}:dead");
    let policy = json!({ "deadLetterTargetArn": arn, "maxReceiveCount": "3" }).to_string();
    let attributes = json!({ "RedrivePolicy": policy, "ApproximateReceiveCount": "4" });
    let refusals = vec![("GetQueueUrl", "QueueDoesNotExist")];
    let (source, receipts, _) = start(Script { attributes, refusals, ..<_>::default() }, 1).await;
    let batch = [Settlement::new(receipts[0].clone(), Verdict::DeadLetter)];
    assert!(source.settle(&batch).await.unwrap_err().is_fatal());
}

#[tokio::test]
async fn the_limit_on_messages_in_flight_is_reported_once() {
    let attributes = json!({
        "ApproximateNumberOfMessages": "7", "ApproximateNumberOfMessagesNotVisible": "119990",
    });
    let (source, ..) = start(Script { attributes, ..<_>::default() }, 0).await;
    assert_eq!([source.backlog().await, source.backlog().await], [Some(7); 2]);
    let notices = source.notices();
    assert!(matches!(&notices[..], [Notice::Warning { text, .. }] if text.contains("in flight")));
}

#[tokio::test]
async fn keyed_by_group_is_refused_without_a_key() {
    let (source, ..) = start(Script { ending: ".fifo", ..<_>::default() }, 0).await;
    assert!(workers(1).pull(source.keyed_by_group()).unwrap_err().to_string().contains("key"));
}

case!(a_message_that_its_retention_ends_before_its_retry_is_counted_as_lost, async {
    let setup = Setup::<Standard>::new(2, LONG_LEASE).await;
    let request = setup.queue.client.set_queue_attributes().queue_url(setup.queue.url());
    request.attributes("MessageRetentionPeriod".into(), "600").send().await.unwrap();
    let source = Standard::source(&setup.address).await;
    for (seconds, expected) in [(30, 0), (601, 1)] {
        let receipt = Fetch::once(&source, 1).await.unwrap()[0].receipt().clone();
        let retry = Settlement::new(receipt, Verdict::Retry);
        source.settle(&[retry.with_delay(Duration::from_secs(seconds))]).await.unwrap();
        let is_loss = |notice: &Notice| matches!(notice, Notice::Lost { reason: "retention", .. });
        assert_eq!(source.notices().into_iter().filter(is_loss).count(), expected);
    }
});

case!(a_copy_keeps_the_traces_and_names_its_origin, async {
    const X_RAY: &str = "Root=1-5759e988-bd862e3fe1be46a994272793";
    let setup = Setup::<Fifo>::new(0, LONG_LEASE).await;
    let sqs = &setup.queue;
    let trace = MessageAttributeValue::builder().data_type("String").string_value(TRACEPARENT);
    let x_ray = MessageSystemAttributeValue::builder().data_type("String").string_value(X_RAY);
    let request = (sqs.client.send_message().queue_url(sqs.url()).message_body("0"))
        .message_group_id("g")
        .message_deduplication_id("0")
        .message_attributes("traceparent", trace.build().unwrap())
        .message_system_attributes(
            MessageSystemAttributeNameForSends::AwsTraceHeader,
            x_ray.build().unwrap(),
        );
    let id = request.send().await.unwrap().message_id.unwrap();
    let source = Fifo::source(&setup.address).await;
    let position = crate::handling::a_trace_is_read_and_kept(&setup, source).await;
    assert_eq!(position, format!("{}.fifo/{id}", setup.address.name));

    let request = (sqs.client.receive_message().message_attribute_names("All"))
        .queue_url(sqs.url_of(&setup.address.dead_letters()))
        .message_system_attribute_names(MessageSystemAttributeName::All);
    let receive = async || request.clone().send().await.unwrap().messages.unwrap_or_default().pop();
    let copy = once_ok("it is visible", async || receive().await.ok_or(())).await;
    assert_eq!(copy.attributes.unwrap()[&MessageSystemAttributeName::AwsTraceHeader], X_RAY);
    assert_eq!(copy.message_attributes.unwrap()["pushpace-origin"].string_value, Some(position));
});

case!(the_terms_state_the_queues_limits, async {
    let setup = Setup::<Fifo>::new(0, LONG_LEASE).await;
    setup.queue.redrive_after(7).await;
    let terms = Fifo::source(&setup.address).await.terms();
    let (hold, retention) = (Duration::from_mins(719), Duration::from_hours(96));
    let limits = terms.delivery_limit(7).max_hold(hold).retention(retention).ordered_fetches(true);
    assert_eq!(terms, limits);
});
