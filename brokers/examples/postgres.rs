//! Writes orders from NATS JetStream to PostgreSQL in batches until Ctrl-C, each customer's in order.
//!
//! Stop the database while it runs: the consumer pauses, keeps its orders, and goes on when the
//! database is back. A malformed order goes to the stream `ORDERS-dead-letters` at its first attempt.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features nats --example postgres -- \
//!     nats://127.0.0.1:4222 postgres://postgres@127.0.0.1:5432/postgres
//! ```
//!
//! An order is a message such as `17,2500` (its number and its cents) on `orders.CUSTOMER`. If there
//! is no stream `ORDERS` yet, this makes one with 20,000 of them.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, tokio_postgres};
use futures_util::future::try_join_all;
use pushpace::{Batch, Buffer, HandlerError, Report};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, consumer::pull, stream};
use pushpace_brokers::nats::{Message, NatsSource, async_nats};

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

pub(crate) const WORKERS: usize = 4;
/// The default of 1,000 would leave no room for a batch on each worker.
pub(crate) const MAX_ACK_PENDING: i64 = 50_000;
pub(crate) const TABLE: &str = "CREATE TABLE IF NOT EXISTS orders (
    number bigint PRIMARY KEY, customer text NOT NULL, cents bigint NOT NULL CHECK (cents > 0),
    position bigserial)";
/// An order comes again if the database stored it and its answer was lost.
const INSERT: &str = "INSERT INTO orders (number, customer, cents)
    SELECT * FROM unnest($1::bigint[], $2::text[], $3::bigint[]) ON CONFLICT DO NOTHING";

pub(crate) async fn consume(source: NatsSource, pool: Pool, stop: impl Future) -> Result<Report> {
    let hasher = RandomState::new();
    let consumer = Buffer::builder("orders")
        .workers(WORKERS)
        .capacity(8192) // by default 1,024 may wait, which is less than a batch
        .target(Duration::from_millis(250))
        // The subject names the customer. Its hash serves as well as a copy, and allocates nothing.
        .key(move |order: &Message| hasher.hash_one(order.subject.as_str()))
        .pull(source.keep_dead_letters().await?)?
        .batches(Batch::up_to(3000));
    Ok(consumer.run_until(stop, move |orders| store(pool.clone(), orders)).await?)
}

pub(crate) async fn store(pool: Pool, orders: Vec<Message>) -> Result<(), HandlerError> {
    insert(pool, &orders, |order| (&order.subject["orders.".len()..], &order.payload)).await
}

/// One bad order fails its whole batch, in which the buffer then searches for it.
pub(crate) async fn insert<M>(
    pool: Pool,
    orders: &[M],
    customer_and_payload: impl Fn(&M) -> (&str, &[u8]),
) -> Result<(), HandlerError> {
    let (customers, payloads): (Vec<_>, Vec<_>) = orders.iter().map(customer_and_payload).unzip();
    let parsed: Result<(Vec<_>, Vec<_>)> = payloads.into_iter().map(parse).collect();
    let (numbers, cents) = parsed.map_err(HandlerError::permanent)?;
    let database = pool.get().await.map_err(HandlerError::unavailable)?;
    let insert = database.prepare_cached(INSERT).await.map_err(classify)?;
    database.execute(&insert, &[&numbers, &customers, &cents]).await.map_err(classify)?;
    Ok(())
}

/// Labels only the errors whose cause is certain. The consumer judges the rest by the evidence.
fn classify(error: tokio_postgres::Error) -> HandlerError {
    // The first two characters of an SQLSTATE are its class.
    match error.code().map(|state| (state.code().get(..2), state.code())) {
        // A foreign key, whose parent row may yet come, and a statement's timeout.
        Some((_, "23503" | "57014")) => error.into(),
        // Bad data, or a constraint that it breaks.
        Some((Some("22" | "23"), _)) => HandlerError::permanent(error),
        // No answer, a broken connection, no resources left, or a shutdown.
        None | Some((Some("08" | "53" | "57"), _)) => HandlerError::unavailable(error),
        Some(_) => error.into(),
    }
}

fn parse(payload: &[u8]) -> Result<(i64, i64)> {
    let (number, cents) = str::from_utf8(payload)?.split_once(',').ok_or("no comma")?;
    Ok((number.parse()?, cents.parse()?))
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let mut arguments = std::env::args().skip(1);
    let nats = arguments.next().unwrap_or("nats://127.0.0.1:4222".into());
    let postgres = arguments.next().unwrap_or("postgres://postgres@127.0.0.1:5432/postgres".into());

    let manager = Manager::new(postgres.parse()?, tokio_postgres::NoTls);
    let pool = Pool::builder(manager).max_size(WORKERS).build()?;
    pool.get().await?.batch_execute(TABLE).await?;
    let mut jetstream = jetstream::new(async_nats::connect(nats).await?);
    jetstream.set_timeout(Duration::from_secs(30));
    if jetstream.get_stream("ORDERS").await.is_err() {
        publish_orders(&jetstream).await?;
    }
    let config = pull::Config {
        durable_name: Some("postgres".into()),
        max_ack_pending: MAX_ACK_PENDING,
        ..Default::default()
    };
    let consumer = jetstream.create_consumer_on_stream(config, "ORDERS").await?;

    let source = NatsSource::new(&jetstream, consumer)?;
    println!("{}", consume(source, pool, tokio::signal::ctrl_c()).await?);
    Ok(())
}

/// Of each thousand, one cannot be read, and one is refused by the database.
async fn publish_orders(jetstream: &Context) -> Result<()> {
    let (name, subjects) = ("ORDERS".into(), vec!["orders.*".into()]);
    jetstream.create_stream(stream::Config { name, subjects, ..Default::default() }).await?;
    let mut confirmations = Vec::new();
    for number in 0..20_000 {
        let payload = match number % 1000 {
            333 => format!("{number},free"),
            666 => format!("{number},0"),
            _ => format!("{number},{}", 100 + number % 5000),
        };
        let sent = jetstream.publish(format!("orders.{}", number % 199), payload.into()).await?;
        confirmations.push(sent.into_future());
        if confirmations.len() == 500 {
            try_join_all(confirmations.drain(..)).await?;
        }
    }
    Ok(())
}
