//! NATS JetStream, on a real server.

use std::ops::Range;

use futures_util::future::join_all;
use pushpace::ErrorKind;
use pushpace::pull::Retry;
use pushpace_brokers::nats::NatsSource;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, stream};
use pushpace_brokers::nats::async_nats::{self};

use crate::host::Real;
use crate::support::*;

const CONSUMER: &str = "workers";

struct Nats {
    jetstream: Context,
    address: Address,
}

impl Nats {
    async fn consumer(&self) -> PullConsumer {
        self.jetstream.get_consumer_from_stream(CONSUMER, &self.address.name).await.unwrap()
    }

    async fn add_consumer(&self, config: pull::Config) -> PullConsumer {
        self.jetstream.create_consumer_on_stream(config, &self.address.name).await.unwrap()
    }
}

impl Queue for Nats {
    const BROKER: &str = "nats";
    type Host = Real;
    type Source = NatsSource;

    async fn attach(address: &Address) -> Self {
        let jetstream = jetstream::new(async_nats::connect(&address.url).await.unwrap());
        Self { jetstream, address: address.clone() }
    }

    async fn declare(&self) {
        for name in [self.address.name.clone(), self.address.dead_letters()] {
            let config = stream::Config { name, ..<_>::default() };
            self.jetstream.create_stream(config).await.unwrap();
        }
        let (durable_name, ack_wait) = (Some(CONSUMER.to_owned()), self.address.lease);
        self.add_consumer(pull::Config { durable_name, ack_wait, ..<_>::default() }).await;
    }

    async fn publish(&self, ids: Range<u32>) {
        let mut stored = Vec::new();
        for id in ids {
            let sent = self.jetstream.publish(self.address.name.clone(), id.to_string().into());
            stored.push(sent.await.unwrap().into_future());
        }
        join_all(stored).await.into_iter().for_each(|ack| _ = ack.unwrap());
    }

    async fn remaining(&self) -> u64 {
        let consumer = self.consumer().await;
        consumer.cached_info().num_pending + consumer.cached_info().num_ack_pending as u64
    }

    async fn dead_letters(&self) -> Vec<u32> {
        let stream = self.jetstream.get_stream(self.address.dead_letters()).await.unwrap();
        let mut ids = Vec::new();
        for sequence in 1..=stream.cached_info().state.last_sequence {
            ids.push(parse_id(&stream.get_raw_message(sequence).await.unwrap().payload));
        }
        ids
    }

    async fn source(address: &Address) -> NatsSource {
        let nats = Self::attach(address).await;
        let source = NatsSource::new(&nats.jetstream, nats.consumer().await).unwrap();
        source.dead_letter(address.dead_letters())
    }

    fn id(message: &jetstream::Message) -> u32 {
        parse_id(&message.payload)
    }
}

impl Deletable for Nats {
    async fn delete(&self) {
        self.jetstream.delete_stream(&self.address.name).await.unwrap();
    }
}

common_cases!(Nats);
cases!(Nats:
    example::the_example_handles_orders_until_ctrl_c,
    handling::deleting_the_queue_ends_the_consumer_with_an_error,
    sharing::replicas_share_a_backlog_by_their_speeds,
    sharing::a_handler_may_outlast_the_lease,
    sharing::a_stuck_replica_hands_its_waiting_messages_to_another,
);

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_consumer_that_acknowledges_cumulatively_is_refused() {
    let nats = Setup::<Nats>::new(0, LONG_LEASE).await.queue;
    let config = pull::Config { ack_policy: AckPolicy::All, ..<_>::default() };
    let error = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap_err();
    assert!(error.to_string().ends_with("has the ack policy All, but must have Explicit"));
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn the_servers_limits_on_requests_are_kept() {
    let nats = Setup::<Nats>::new(200, LONG_LEASE).await.queue;
    let (durable_name, max_expires) = (Some("limited".to_owned()), ms(100));
    let config = pull::Config { durable_name, max_batch: 3, max_expires, ..<_>::default() };
    let source = NatsSource::new(&nats.jetstream, nats.add_consumer(config).await).unwrap();
    let handled = Log::default();
    let consumer = workers(8).pull(source).unwrap();
    let report = consumer.run_until(handled.has_all(200), handled.handler::<Nats>(ms(1))).await;
    assert_eq!(final_stats(&report.unwrap()).source_errors(), 0);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_no_stream_takes_stops_the_consumer_and_is_kept() {
    let setup = Setup::<Nats>::new(1, LONG_LEASE).await;
    let source = Nats::source(&setup.address).await.dead_letter("nowhere");
    let consumer = workers(1).pull(source).unwrap().retry(Retry::never());
    let error = consumer.run(|_| async { Err::<(), _>("poison") }).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Source);
    assert!(error.to_string().contains("\"nowhere\""), "{error}");
    assert_eq!(setup.queue.remaining().await, 1);
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn a_dead_letter_that_does_not_fit_holds_back_only_the_releases() {
    let setup = Setup::<Nats>::new(3, LONG_LEASE).await;
    let name = setup.address.dead_letters();
    let narrow = stream::Config { name, max_message_size: 1, ..<_>::default() };
    let refuse = async { setup.queue.jetstream.update_stream(narrow).await.unwrap() };
    crate::faults::a_batch_that_will_come_again_releases_nothing(&setup, refuse).await;
}
