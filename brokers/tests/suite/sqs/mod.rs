//! Amazon SQS, on moto.

mod batches;
mod limits;
mod scripted;

use std::future::ready;
use std::ops::Range;

use pushpace::pull::{DeadLetterCounts, Replay, Replayed, Retry, SourceError};
use pushpace_brokers::sqs::aws_sdk_sqs::config::{BehaviorVersion, Credentials, Region};
use pushpace_brokers::sqs::aws_sdk_sqs::operation::create_queue::builders::CreateQueueFluentBuilder;
use pushpace_brokers::sqs::aws_sdk_sqs::types::QueueAttributeName as Attribute;
use pushpace_brokers::sqs::aws_sdk_sqs::types::{
    DeleteMessageBatchRequestEntry, MessageAttributeValue, SendMessageBatchRequestEntry,
};
use pushpace_brokers::sqs::aws_sdk_sqs::{Client, Config};
use pushpace_brokers::sqs::{self, SqsSource};
use tokio::time::sleep;

use crate::handling::Plain;
use crate::host::Real;
use crate::letters::Replays;
use crate::secure::{self, Secured};
use crate::server::Server;
use crate::support::*;

/// The one that moto makes up.
const ACCOUNT: &str = "123456789012";
const GROUPS: u32 = 4;

/// Its credentials are made up, and it talks only to `endpoint`.
fn client(endpoint: &str, secret: &str) -> Client {
    let config = Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .endpoint_url(endpoint)
        .region(Region::new("us-east-1"))
        .credentials_provider(Credentials::new("AKIAAPP", secret, None, None, "test"));
    Client::from_conf(config.build())
}

struct Sqs<const FIFO: bool> {
    client: Client,
    address: Address,
}

type Standard = Sqs<false>;
type Fifo = Sqs<true>;

impl<const FIFO: bool> Sqs<FIFO> {
    fn full_name(name: &str) -> String {
        format!("{name}{}", if FIFO { ".fifo" } else { "" })
    }

    fn url_of(&self, name: &str) -> String {
        format!("{}/{ACCOUNT}/{}", self.address.url, Self::full_name(name))
    }

    fn create(&self, name: &str) -> CreateQueueFluentBuilder {
        let request = self.client.create_queue().queue_name(Self::full_name(name));
        if FIFO { request.attributes(Attribute::FifoQueue, "true") } else { request }
    }

    async fn redrive_after(&self, receives: u32) {
        let dead = Self::full_name(&self.address.dead_letters());
        let arn = format!("arn:aws:sqs:us-east-1:{ACCOUNT}:{dead}");
        let policy = format!(r#"{{"deadLetterTargetArn":"{arn}","maxReceiveCount":{receives}}}"#);
        let request = self.client.set_queue_attributes().queue_url(self.url());
        request.attributes(Attribute::RedrivePolicy, policy).send().await.unwrap();
    }

    fn url(&self) -> String {
        self.url_of(&self.address.name)
    }
}

impl<const FIFO: bool> Queue for Sqs<FIFO> {
    const BROKER: &str = "sqs";
    const FEWER: u32 = 5;
    type Host = Real;
    type Source = SqsSource;

    async fn attach(address: &Address) -> Self {
        Self { client: client(&address.url, "secret"), address: address.clone() }
    }

    async fn declare(&self) {
        self.create(&self.address.dead_letters()).send().await.unwrap();
        let (request, lease) = (self.create(&self.address.name), self.address.lease.as_secs());
        request.attributes(Attribute::VisibilityTimeout, lease.to_string()).send().await.unwrap();
        self.redrive_after(1000).await;
    }

    async fn publish(&self, ids: Range<u32>) {
        let entry = |&id: &u32| {
            SendMessageBatchRequestEntry::builder()
                .id(id.to_string())
                .message_body(id.to_string())
                .set_message_group_id(FIFO.then(|| (id % GROUPS).to_string()))
                .set_message_deduplication_id(FIFO.then(|| id.to_string()))
                .build()
                .unwrap()
        };
        for ten in Vec::from_iter(ids).chunks(10) {
            let request = self.client.send_message_batch().queue_url(self.url());
            let sent = request.set_entries(Some(ten.iter().map(entry).collect())).send().await;
            assert_eq!(sent.unwrap().failed(), []);
        }
    }

    async fn remaining(&self) -> u64 {
        // Spares the emulator, which is slow.
        sleep(ms(200)).await;
        let request = self.client.get_queue_attributes().queue_url(self.url());
        let all = request.attribute_names(Attribute::All).send().await.unwrap().attributes.unwrap();
        [Attribute::ApproximateNumberOfMessages, Attribute::ApproximateNumberOfMessagesNotVisible]
            .iter()
            .map(|name| all[name].parse::<u64>().unwrap())
            .sum()
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        let request = (self.client.receive_message().max_number_of_messages(10))
            .queue_url(self.url_of(&self.address.dead_letters()))
            .message_attribute_names("All");
        let messages = request.send().await.unwrap().messages.unwrap_or_default();
        let dead = messages.into_iter().map(|message| DeadLetter {
            body: message.body.unwrap().into(),
            headers: (message.message_attributes.into_iter().flatten())
                .map(|(name, value)| (name, value.string_value.unwrap()))
                .collect(),
        });
        dead.collect()
    }

    async fn source(address: &Address) -> SqsSource {
        let sqs = Self::attach(address).await;
        once_ok("it connects", async || SqsSource::connect(sqs.client.clone(), sqs.url()).await)
            .await
    }

    fn id(message: &sqs::Message) -> u32 {
        parse_id(message.body().as_bytes())
    }
}

impl<const FIFO: bool> Plain for Sqs<FIFO> {
    async fn declare_plain(&self) {
        self.create(&self.address.name).send().await.unwrap();
    }

    async fn plain_source(address: &Address) -> SqsSource {
        Self::source(address).await
    }

    async fn keep_dead_letters(source: SqsSource) -> SqsSource {
        source.keep_dead_letters().await.unwrap()
    }

    async fn kept_ids(&self) -> Vec<u32> {
        let request = (self.client.receive_message().max_number_of_messages(10))
            .queue_url(self.url_of(&self.address.dead_letters()));
        let mut ids = Vec::new();
        while let Some(messages @ [_, ..]) =
            request.clone().send().await.unwrap().messages.as_deref()
        {
            ids.extend(messages.iter().map(|one| parse_id(one.body().unwrap().as_bytes())));
            // A FIFO queue gives no more of a group until these are gone.
            let entries = messages.iter().enumerate().map(|(index, one)| {
                let entry = DeleteMessageBatchRequestEntry::builder().id(index.to_string());
                entry.set_receipt_handle(one.receipt_handle.clone()).build().unwrap()
            });
            let delete = self.client.delete_message_batch().set_entries(Some(entries.collect()));
            delete.set_queue_url(request.get_queue_url().clone()).send().await.unwrap();
        }
        ids
    }
}

impl<const FIFO: bool> Replays for Sqs<FIFO> {
    type Letters = Replayed<sqs::Letters>;

    async fn replay(source: &SqsSource, replay: Replay) -> Self::Letters {
        source.replay(replay).await.unwrap()
    }

    async fn count(source: &SqsSource, replay: Replay) -> DeadLetterCounts {
        source.count_dead_letters(replay).await.unwrap()
    }

    fn with_short_lease(source: SqsSource) -> SqsSource {
        source.lease(SHORT_LEASE * 2)
    }

    async fn store_first_release_copy(&self, id: u32) {
        let text = |text| MessageAttributeValue::builder().data_type("String").string_value(text);
        let request = (self.client.send_message().message_body(id.to_string()))
            .queue_url(self.url_of(&self.address.dead_letters()))
            .message_attributes("pushpace-error", text("old").build().unwrap())
            .message_attributes("pushpace-attempts", text("3").build().unwrap());
        request.send().await.unwrap();
    }

    fn has_our_headers(message: &sqs::Message) -> bool {
        let attributes = message.raw().message_attributes().into_iter().flatten();
        attributes.into_iter().any(|(name, _)| name.starts_with("pushpace-"))
    }
}

impl Deletable for Standard {
    async fn delete(&self) {
        self.client.delete_queue().queue_url(self.url()).send().await.unwrap();
    }
}

impl Secured for Standard {
    const REFUSAL: &str = "SignatureDoesNotMatch";

    async fn log_in(address: &Address, password: &str) -> Result<SqsSource, SourceError> {
        let sqs = Self::attach(&address.via(&format!("https://{}", address.url))).await;
        if password == "secret"
            && sqs.client.list_queues().send().await.unwrap().queue_urls().is_empty()
        {
            sqs.declare().await;
            sqs.publish(0..20).await;
        }
        SqsSource::connect(client(&sqs.address.url, password), sqs.url()).await
    }
}

common_cases!(Standard);
cases!(Standard:
    letters::dead_letters_are_counted_filtered_and_replayed,
    letters::a_replay_goes_on_after_a_crash,
    letters::copies_of_the_first_release_are_replayed,
    handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
    handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
    example::the_example_handles_orders_until_ctrl_c,
    faults::a_host_that_goes_silent_loses_nothing,
    handling::deleting_the_queue_ends_the_consumer_with_an_error,
    sharing::a_handler_may_outlast_the_lease,
);

mod fifo {
    cases!(super::Fifo:
        handling::a_dead_letter_says_why,
        letters::dead_letters_are_counted_filtered_and_replayed,
    );
}

case!(tls_and_a_signature_are_checked, async {
    if let Some(address) = Address::inherited() {
        return secure::log_in_twice::<Standard>(&address).await;
    }
    let server = Server::start("sqs-tls").await;
    secure::run_trusting(server.folder(), &Address::new(String::new(), LONG_LEASE), false).await;
});

case!(a_fifo_group_keeps_its_order_through_failures_with_or_without_a_key, async {
    for is_keyed in [false, true] {
        let setup = Setup::<Fifo>::new(24, LONG_LEASE).await;
        let (mut builder, mut source) = (workers(8), Fifo::source(&setup.address).await);
        if is_keyed {
            builder = builder.key(|message: &sqs::Message| message.group_id().map(str::to_owned));
            source = source.keyed_by_group();
        }
        let (tried, handled) = (Log::default(), Log::default());
        let log = handled.clone();
        let handler = move |message| {
            let (id, log) = (Fifo::id(&message), log.clone());
            let fails = tried.push(id) == 1 && id % 13 == 0;
            async move {
                sleep(ms(u64::from(id % 3) * 10)).await;
                if fails { Err("not yet") } else { Ok(_ = log.push(id)) }
            }
        };
        let consumer = builder.pull(source).unwrap().retry(QUICKLY);
        consumer.run_until(setup.finished(&handled, 24), handler).await.unwrap();
        handled.assert_each_once(24);
        for group in 0..GROUPS {
            let ids: Vec<_> = handled.ids().into_iter().filter(|id| id % GROUPS == group).collect();
            assert!(ids.is_sorted(), "keyed: {is_keyed}, {ids:?}");
        }
    }
});

case!(a_message_on_its_last_receive_is_retried_here_and_keeps_its_error, async {
    let sqs = Setup::<Standard>::new(1, LONG_LEASE).await.queue;
    sqs.redrive_after(2).await;
    let consumer = workers(1).pull(Standard::source(&sqs.address).await).unwrap();
    let stop = until("it is moved", async || sqs.remaining().await == 0);
    let run =
        consumer.retry(QUICKLY.attempts(4)).run_until(stop, |_| ready(Err::<(), _>("poison")));
    assert!(run.await.unwrap().counts().handled() >= 4);
    assert_eq!(sqs.dead_letters().await[0].headers["pushpace-error"], "poison");
});

case!(a_dead_letter_that_is_left_to_sqs_is_moved_by_it_and_not_run_again, async {
    let sqs = Setup::<Standard>::new(1, LONG_LEASE).await.queue;
    sqs.redrive_after(4).await;
    let source = Standard::source(&sqs.address).await.dead_letters_routed_by_broker();
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    let stop = until("it is moved", async || sqs.remaining().await == 0);
    let report = consumer.run_until(stop, |_| ready(Err::<(), _>("poison"))).await.unwrap();
    assert_eq!(report.counts().handled(), 1);
    let source = Standard::source(&sqs.address).await;
    let letters = crate::letters::replay_all::<Standard>(&source, Replay::all(), |_| Ok(())).await;
    assert_eq!(Vec::from_iter(letters.iter().map(|it| (it.body(), it.error()))), [("0", None)]);
});

case!(a_dead_letter_keeps_all_ten_attributes_and_is_kept_if_its_queue_is_missing, async {
    let sqs = Setup::<Standard>::new(0, LONG_LEASE).await.queue;
    let value = MessageAttributeValue::builder().data_type("String").string_value("v");
    let attributes = (0..10).map(|n| (format!("a{n}"), value.clone().build().unwrap()));
    let request = sqs.client.send_message().queue_url(sqs.url()).message_body("0");
    request.set_message_attributes(Some(attributes.collect())).send().await.unwrap();
    let give_up = async |source: SqsSource| {
        let consumer = workers(1).pull(source.lease(SHORT_LEASE)).unwrap().retry(Retry::never());
        let stop = until("it is moved", async || sqs.remaining().await == 0);
        consumer.run_until(stop, |_| ready(Err::<(), _>("poison"))).await
    };

    let astray = Standard::source(&sqs.address).await.dead_letter(sqs.url_of("absent"));
    let error = give_up(astray).await.unwrap_err();
    assert!(error.to_string().contains("/absent"), "{error}");
    give_up(Standard::source(&sqs.address).await).await.unwrap();
    let names: Vec<_> = sqs.dead_letters().await.remove(0).headers.into_keys().collect();
    assert_eq!(names, (0..10).map(|n| format!("a{n}")).collect::<Vec<_>>());
});
