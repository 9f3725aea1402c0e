//! The backlog in NATS JetStream.

use deadpool_postgres::Pool;
use futures_util::future::try_join_all;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, stream};
use pushpace_brokers::nats::{NatsSource, async_nats};

use crate::by_hand::{Acks, Loop};
use crate::example::{self, MAX_ACK_PENDING, WORKERS};
use crate::trial::{Backlog, Contender};

const STREAM: &str = "ORDERS";
const CONSUMER: &str = "bench";

pub struct Nats {
    jetstream: Context,
    /// That of the latest run.
    consumer: Option<PullConsumer>,
}

impl Backlog for Nats {
    const BROKER: &str = "nats";
    const LOOPS: &[(Acks, &[usize])] = &[(Acks::Each, &[1, WORKERS]), (Acks::Last, &[1])];

    async fn fill(url: &str, orders: impl Iterator<Item = (u32, String)>) -> Self {
        let jetstream = jetstream::new(async_nats::connect(url).await.unwrap());
        // There is none the first time.
        jetstream.delete_stream(STREAM).await.ok();
        let subjects = vec!["orders.*".into()];
        let config = stream::Config { name: STREAM.into(), subjects, ..<_>::default() };
        jetstream.create_stream(config).await.unwrap();
        let mut confirmations = Vec::new();
        for (customer, order) in orders {
            let sent = jetstream.publish(format!("orders.{customer}"), order.into()).await.unwrap();
            confirmations.push(sent.into_future());
            if confirmations.len() == 1000 {
                try_join_all(confirmations.drain(..)).await.unwrap();
            }
        }
        try_join_all(confirmations).await.unwrap();
        Self { jetstream, consumer: None }
    }

    async fn prepare(
        &mut self,
        contender: Contender,
        pool: Pool,
    ) -> impl Future<Output = ()> + Send + 'static + use<> {
        let jetstream = self.jetstream.clone();
        if self.consumer.is_some() {
            jetstream.delete_consumer_from_stream(CONSUMER, STREAM).await.unwrap();
        }
        let ack_policy = match contender {
            Contender::ByHand(Loop { acks: Acks::Last, .. }) => AckPolicy::All,
            _ => AckPolicy::Explicit,
        };
        let config = pull::Config {
            durable_name: Some(CONSUMER.into()),
            max_ack_pending: MAX_ACK_PENDING,
            ack_policy,
            ..<_>::default()
        };
        let consumer = jetstream.create_consumer_on_stream(config, STREAM).await.unwrap();
        self.consumer = Some(consumer.clone());
        async move {
            match contender {
                Contender::ByHand(by_hand) => by_hand.run(consumer, pool).await,
                Contender::Pushpace => {
                    let source = NatsSource::new(&jetstream, consumer).unwrap();
                    example::consume(source, pool, std::future::pending::<()>()).await.unwrap();
                }
            }
        }
    }

    async fn is_settled(&self) -> bool {
        let info = self.consumer.as_ref().unwrap().get_info().await.unwrap();
        (info.num_pending, info.num_ack_pending) == (0, 0)
    }
}
