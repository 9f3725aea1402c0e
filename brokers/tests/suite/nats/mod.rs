//! NATS JetStream, on a real server.

mod dead_letters;
mod limits;
mod replay;
mod settings;

use std::ops::Range;

use futures_util::future::join_all;
use pushpace::pull::SourceError;
use pushpace_brokers::nats::NatsSource;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, stream};
use pushpace_brokers::nats::async_nats::{self, ConnectOptions, HeaderMap};

use crate::handling::Plain;
use crate::host::Real;
use crate::secure::Secured;
use crate::support::*;

const CONSUMER: &str = "workers";

struct Nats {
    jetstream: Context,
    address: Address,
}

impl Nats {
    async fn consumer(&self) -> PullConsumer {
        let get =
            async || self.jetstream.get_consumer_from_stream(CONSUMER, &self.address.name).await;
        once_ok("the consumer answers", get).await
    }

    /// Makes the stream anew with other settings, and with no consumer.
    async fn remake(&self, config: stream::Config) {
        self.delete().await;
        let config = stream::Config { name: self.address.name.clone(), ..config };
        self.jetstream.create_stream(config).await.unwrap();
    }

    /// A source for a new durable consumer.
    async fn source_with(&self, config: pull::Config) -> NatsSource {
        let config = pull::Config { durable_name: Some("other".to_owned()), ..config };
        NatsSource::new(&self.jetstream, self.add_consumer(config).await).unwrap()
    }

    async fn read(&self, stream: &str) -> Vec<DeadLetter> {
        let stream = self.jetstream.get_stream(stream).await.unwrap();
        let mut dead = Vec::new();
        for sequence in 1..=stream.cached_info().state.last_sequence {
            let message = match stream.get_raw_message(sequence).await {
                Err(error) if error.kind() == stream::RawMessageErrorKind::NoMessageFound => {
                    continue;
                }
                found => found.unwrap(),
            };
            let headers = (message.headers.iter())
                .map(|(name, values)| (name.to_string().to_lowercase(), values[0].to_string()));
            dead.push(DeadLetter { body: message.payload.to_vec(), headers: headers.collect() });
        }
        dead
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
        let jetstream = jetstream::new(async_nats::connect(address.nodes()).await.unwrap());
        Self { jetstream, address: address.clone() }
    }

    async fn declare(&self) {
        for name in [self.address.name.clone(), self.address.dead_letters()] {
            let num_replicas = self.address.nodes().len();
            let config = stream::Config { name, num_replicas, ..<_>::default() };
            // A cluster first has to elect a leader.
            let create = async || self.jetstream.create_stream(config.clone()).await.is_ok();
            until("the stream is made", create).await;
        }
        let (durable_name, ack_wait) = (Some(CONSUMER.to_owned()), self.address.lease);
        self.add_consumer(pull::Config { durable_name, ack_wait, ..<_>::default() }).await;
    }

    async fn publish(&self, ids: Range<u32>) {
        let mut unstored = Vec::from_iter(ids);
        until("the messages are stored", async || {
            let mut acks = Vec::new();
            for id in &unstored {
                let (subject, mut headers) = (self.address.name.clone(), HeaderMap::new());
                headers.insert("Nats-Msg-Id", id.to_string());
                let sent =
                    self.jetstream.publish_with_headers(subject, headers, id.to_string().into());
                acks.push(sent.await.unwrap().into_future());
            }
            let mut acks = join_all(acks).await.into_iter();
            unstored.retain(|_| acks.next().unwrap().is_err());
            unstored.is_empty()
        })
        .await;
    }

    async fn remaining(&self) -> u64 {
        let consumer = self.consumer().await;
        consumer.cached_info().num_pending + consumer.cached_info().num_ack_pending as u64
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        self.read(&self.address.dead_letters()).await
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

/// A work queue, since that deletes a message which is terminated.
impl Plain for Nats {
    async fn declare_plain(&self) {
        let (name, retention) = (self.address.name.clone(), stream::RetentionPolicy::WorkQueue);
        let config = stream::Config { name, retention, ..<_>::default() };
        self.jetstream.create_stream(config).await.unwrap();
        let durable_name = Some(CONSUMER.to_owned());
        self.add_consumer(pull::Config { durable_name, ..<_>::default() }).await;
    }

    async fn plain_source(address: &Address) -> NatsSource {
        NatsSource::connect(<_>::default(), &address.url, &address.name, CONSUMER).await.unwrap()
    }

    async fn keep_dead_letters(source: NatsSource) -> NatsSource {
        source.keep_dead_letters().await.unwrap()
    }

    async fn kept_ids(&self) -> Vec<u32> {
        let kept = self.read(&format!("{}-dead-letters", self.address.name)).await;
        kept.iter().map(|dead| parse_id(&dead.body)).collect()
    }
}

impl Deletable for Nats {
    async fn delete(&self) {
        self.jetstream.delete_stream(&self.address.name).await.unwrap();
    }
}

impl Secured for Nats {
    const REFUSAL: &str = "authorization violation";

    async fn log_in(address: &Address, password: &str) -> Result<NatsSource, SourceError> {
        let options = ConnectOptions::with_user_and_password("app".into(), password.into());
        NatsSource::connect(options, format!("tls://{}", address.url), &address.name, CONSUMER)
            .await
    }
}

common_cases!(Nats);
cases!(Nats:
    example::the_example_handles_orders_until_ctrl_c,
    faults::a_restart_of_the_broker_loses_nothing,
    faults::a_host_that_goes_silent_loses_nothing,
    handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
    handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
    letters::dead_letters_are_counted_filtered_and_replayed,
    letters::a_replay_goes_on_after_a_crash,
    letters::copies_of_the_first_release_are_replayed,
    secure::tls_and_a_password_work_beside_a_second_crypto_provider,
    handling::deleting_the_queue_ends_the_consumer_with_an_error,
    sharing::replicas_share_a_backlog_by_their_speeds,
    sharing::a_handler_may_outlast_the_lease,
    sharing::a_stuck_replica_hands_its_waiting_messages_to_another,
);

mod clustered {
    case!(nodes_and_replicas_are_killed, crate::fleet::kill::<super::Nats>("nats"));
    case!(replicas_are_restarted, crate::fleet::restart::<super::Nats>("nats", false));
}
