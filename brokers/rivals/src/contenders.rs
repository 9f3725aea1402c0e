//! The job in each library, written as its docs advise for a database sink: a handler of batches.
//!
//! Neither rival keeps a key's order between batches that run at once. shove refuses batches on a
//! sequenced topic, and ruststream's `by_key` is for single deliveries. So each runs with one
//! worker, which does the whole job, and with four, which may store a customer's orders out of turn.

use std::convert::Infallible;
use std::fmt::{self, Display};
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::Duration;

use deadpool_postgres::Pool;

use crate::job::{CONNECTIONS, CONSUMER, MAX_ACK_PENDING, Order, STREAM, insert};

#[derive(Clone, Copy)]
pub enum Contender {
    Pushpace,
    /// A batch leaves when it is full, or after `millis`.
    Shove {
        workers: usize,
        size: usize,
        millis: u64,
    },
    Ruststream {
        workers: usize,
        size: usize,
    },
}

pub const ALL: [Contender; 7] = [
    Contender::Pushpace,
    // Its defaults.
    Contender::Shove { workers: 1, size: 500, millis: 250 },
    Contender::Shove { workers: 1, size: 3000, millis: 20 },
    Contender::Shove { workers: CONNECTIONS, size: 1000, millis: 50 },
    Contender::Ruststream { workers: 1, size: 3000 },
    Contender::Ruststream { workers: CONNECTIONS, size: 1000 },
    Contender::Ruststream { workers: CONNECTIONS, size: 3000 },
];

impl Contender {
    /// Never ends.
    pub async fn run(self, nats: &str, pool: Pool) {
        match self {
            Self::Pushpace => with_pushpace::run(nats, pool).await,
            Self::Shove { workers, size, millis } => {
                with_shove::run(nats, pool, workers, size, Duration::from_millis(millis)).await;
            }
            Self::Ruststream { workers, size } => {
                let [workers, size] = [workers, size].map(|it| NonZeroUsize::new(it).unwrap());
                with_ruststream::run(nats, pool, workers, size).await;
            }
        }
    }
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pushpace => write!(f, "pushpace, {CONNECTIONS} × up to 3000"),
            Self::Shove { workers, size, millis } => {
                write!(f, "shove, {workers} × {size} or {millis} ms")
            }
            Self::Ruststream { workers, size } => write!(f, "ruststream, {workers} × {size}"),
        }
    }
}

mod with_pushpace {
    use pushpace::{Batch, Buffer, HandlerError};
    use pushpace_brokers::nats::{Message, NatsSource};

    use super::*;

    /// With the settings of the PostgreSQL example.
    pub async fn run(nats: &str, pool: Pool) {
        let source = NatsSource::connect(<_>::default(), nats, STREAM, CONSUMER).await.unwrap();
        let hasher = RandomState::new();
        let consumer = Buffer::builder("orders")
            .workers(CONNECTIONS)
            .capacity(8192)
            .target(Duration::from_millis(250))
            .key(move |order: &Message| hasher.hash_one(order.subject.as_str()))
            .pull(source.keep_dead_letters().await.unwrap())
            .unwrap()
            .batches(Batch::up_to(3000));
        consumer.run(move |messages| store(pool.clone(), messages)).await.unwrap();
    }

    async fn store(pool: Pool, messages: Vec<Message>) -> Result<(), HandlerError> {
        let orders = messages.iter().map(|it| serde_json::from_slice(&it.payload));
        let orders: Vec<Order> =
            orders.collect::<Result<_, _>>().map_err(HandlerError::permanent)?;
        Ok(insert(&pool, &orders).await?)
    }
}

mod with_shove {
    use futures_util::future::try_join_all;
    use shove::nats::NatsConfig;
    use shove::{
        BatchConsumerOptions, BatchMessageHandler, Broker, MessageMetadata, Nats, Outcome,
        TopologyBuilder,
    };

    use super::*;

    shove::define_topic!(Orders, Order, TopologyBuilder::new(STREAM).external().dlq().build());

    struct Store;

    impl BatchMessageHandler<Orders> for Store {
        type Context = Pool;

        async fn handle_batch(&self, batch: Vec<(Order, MessageMetadata)>, pool: &Pool) -> Outcome {
            let orders = Vec::from_iter(batch.into_iter().map(|(order, _)| order));
            insert(pool, &orders).await.map_or(Outcome::Retry, |()| Outcome::Ack)
        }
    }

    pub async fn run(nats: &str, pool: Pool, workers: usize, size: usize, age: Duration) {
        let broker = Broker::<Nats>::new(NatsConfig::new(nats)).await.unwrap();
        broker.topology().declare::<Orders>().await.unwrap();
        let workers = (0..workers).map(|_| {
            let (consumer, pool) = (broker.batch_consumer(), pool.clone());
            let options = BatchConsumerOptions::new().with_max_batch_size(size);
            let options = options.with_max_batch_age(age);
            tokio::spawn(
                async move { consumer.run::<Orders, _>(Store, pool, options).await.unwrap() },
            )
        });
        try_join_all(workers).await.unwrap();
    }
}

mod with_ruststream {
    use ruststream_nats::prelude::*;

    use super::{CONSUMER, Infallible, MAX_ACK_PENDING, NonZeroUsize, Order, Pool, STREAM, insert};

    #[subscriber(
        JetStreamSubject::new("orders.*", STREAM).durable(CONSUMER).max_ack_pending(MAX_ACK_PENDING)
    )]
    async fn store(orders: &[Order], ctx: &mut Context<'_, (), Pool>) -> HandlerOutcome {
        match insert(ctx.state(), orders).await {
            Ok(()) => HandlerOutcome::ack(),
            Err(_) => HandlerOutcome::retry(),
        }
    }

    pub async fn run(nats: &str, pool: Pool, workers: NonZeroUsize, size: NonZeroUsize) {
        let app = RustStream::new(AppInfo::new("orders", "0.1.0"))
            .on_startup(async move |()| Ok::<_, Infallible>(pool))
            .with_broker(NatsBroker::new(nats), |broker| {
                broker.include(store.workers(workers).batch(size));
            });
        app.run().await.unwrap();
    }
}
