//! A backlog of orders, and one timed and checked run through it.

use std::fmt::{self, Display};
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, tokio_postgres};
use futures_util::future::try_join_all;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, stream};
use pushpace_brokers::nats::{NatsSource, async_nats};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep};

use crate::by_hand::{Acks, Loop};
use crate::example::{self, MAX_ACK_PENDING, TABLE, WORKERS};
use crate::load::ms;

const ORDERS: i64 = 100_000;
const CUSTOMERS: u32 = 1000;
const STREAM: &str = "ORDERS";
/// The rows, and those that were stored after a later order of their customer.
const CHECK: &str = "SELECT count(*), count(*) FILTER (WHERE number < previous) FROM (
    SELECT number, lag(number) OVER (PARTITION BY customer ORDER BY position) AS previous
    FROM orders) AS pairs";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keys {
    Even,
    /// One customer places a fifth of the orders.
    OneHot,
}

#[derive(Clone, Copy)]
pub enum Contender {
    ByHand(Loop),
    Pushpace,
}

pub struct Backlog {
    jetstream: Context,
    pool: Pool,
}

impl Backlog {
    /// Takes the place of any earlier one.
    pub async fn fill(nats: &str, postgres: &str, keys: Keys) -> Self {
        let jetstream = jetstream::new(async_nats::connect(nats).await.unwrap());
        let subjects = vec!["orders.*".into()];
        let config = stream::Config { name: STREAM.into(), subjects, ..<_>::default() };
        jetstream.get_or_create_stream(config).await.unwrap().purge().await.unwrap();
        let (mut random, mut confirmations) = (Pcg64::seed_from_u64(1), Vec::new());
        for number in 0..ORDERS {
            let is_hot = keys == Keys::OneHot && random.random_bool(0.2);
            let customer = if is_hot { CUSTOMERS } else { random.random_range(0..CUSTOMERS) };
            let (subject, order) = (format!("orders.{customer}"), format!("{number},2500"));
            let sent = jetstream.publish(subject, order.into()).await.unwrap();
            confirmations.push(sent.into_future());
            if confirmations.len() == 1000 {
                try_join_all(confirmations.drain(..)).await.unwrap();
            }
        }
        let manager = Manager::new(postgres.parse().unwrap(), tokio_postgres::NoTls);
        let pool = Pool::builder(manager).max_size(WORKERS).build().unwrap();
        try_join_all((0..WORKERS).map(|_| pool.get())).await.unwrap();
        Self { jetstream, pool }
    }

    /// From the contender's start until NATS has every ack. Panics if an order is missing or late.
    pub async fn orders_a_second(&self, contender: Contender) -> f64 {
        let empty_table = format!("DROP TABLE IF EXISTS orders; {TABLE}");
        self.pool.get().await.unwrap().batch_execute(&empty_table).await.unwrap();
        let ack_policy = match contender {
            Contender::ByHand(Loop { acks: Acks::Last, .. }) => AckPolicy::All,
            _ => AckPolicy::Explicit,
        };
        let config = pull::Config {
            durable_name: Some("bench".into()),
            max_ack_pending: MAX_ACK_PENDING,
            ack_policy,
            ..<_>::default()
        };
        let consumer = self.jetstream.create_consumer_on_stream(config, STREAM).await.unwrap();

        let started = Instant::now();
        let running = tokio::spawn(self.consume(contender, consumer.clone()));
        while let info = consumer.get_info().await.unwrap()
            && (info.num_pending, info.num_ack_pending) != (0, 0)
        {
            assert!(started.elapsed() < Duration::from_secs(120), "{contender} is stuck");
            assert!(!running.is_finished(), "{contender} ended");
            sleep(ms(10)).await;
        }
        let took = started.elapsed();
        running.abort();
        running.await.unwrap_err();

        self.jetstream.delete_consumer_from_stream("bench", STREAM).await.unwrap();
        let row = self.pool.get().await.unwrap().query_one(CHECK, &[]).await.unwrap();
        assert_eq!((row.get(0), row.get(1)), (ORDERS, 0_i64), "{contender}: (stored, late)");
        ORDERS as f64 / took.as_secs_f64()
    }

    fn consume(
        &self,
        contender: Contender,
        consumer: PullConsumer,
    ) -> impl Future<Output = ()> + use<> {
        let (jetstream, pool) = (self.jetstream.clone(), self.pool.clone());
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
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::ByHand(Loop { size, lanes, acks }) = self else {
            return f.write_str("pushpace");
        };
        let acked = if *acks == Acks::Each { "each order" } else { "the last order" };
        write!(f, "{lanes} × {size}, acking {acked}")
    }
}
