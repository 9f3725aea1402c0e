//! Keeps each account's latest balance from a Kafka topic in PostgreSQL, in batches, until Ctrl-C.
//!
//! Stop the database while it runs: the consumer pauses, and goes on when the database is back. A
//! bad record goes to the topic `balances-dead-letters`.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features kafka --example kafka_postgres -- \
//!     127.0.0.1:9092 postgres://postgres@127.0.0.1:5432/postgres
//! ```
//!
//! The topic `balances` has records such as `17,2500`: an account and its cents. Publish each with
//! its account as the key, so that an account stays in one partition and its offsets rise.

use std::collections::BTreeMap;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, tokio_postgres};
use pushpace::pull::Decoded;
use pushpace::{Batch, Buffer, HandlerError};
use pushpace_brokers::kafka::rdkafka::ClientConfig;
use pushpace_brokers::kafka::{KafkaSource, Record};

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

const CONNECTIONS: usize = 4;
const TABLE: &str = "CREATE TABLE IF NOT EXISTS balances (
    account bigint PRIMARY KEY, cents bigint NOT NULL CHECK (cents >= 0), version bigint NOT NULL)";
/// A record that comes again, or is replayed, never replaces a later one.
const UPSERT: &str = "INSERT INTO balances
    SELECT * FROM unnest($1::bigint[], $2::bigint[], $3::bigint[])
    ON CONFLICT (account) DO UPDATE SET cents = excluded.cents, version = excluded.version
    WHERE balances.version < excluded.version";

#[derive(Clone)]
struct Update {
    account: i64,
    cents: i64,
    offset: i64,
}

fn decode(record: Record) -> Result<Update> {
    let text = str::from_utf8(record.payload().ok_or("no payload")?)?;
    let (account, cents) = text.split_once(',').ok_or("no comma")?;
    Ok(Update { account: account.parse()?, cents: cents.parse()?, offset: record.offset() })
}

async fn store(pool: Pool, updates: Vec<Update>) -> Result<(), HandlerError> {
    // An upsert may not touch a row twice, so only each account's last update is written.
    let last: BTreeMap<_, _> = updates.iter().map(|update| (update.account, update)).collect();
    let (accounts, cents, offsets): (Vec<_>, Vec<_>, Vec<_>) =
        last.values().map(|update| (update.account, update.cents, update.offset)).collect();
    let database = pool.get().await.map_err(HandlerError::unavailable)?;
    let upsert = database.prepare_cached(UPSERT).await.map_err(label)?;
    database.execute(&upsert, &[&accounts, &cents, &offsets]).await.map_err(label)?;
    Ok(())
}

/// Labels only the errors whose cause is certain. The consumer judges the rest by the evidence.
fn label(error: tokio_postgres::Error) -> HandlerError {
    let Some(state) = error.code().map(|state| state.code()) else {
        let is_down = error.is_closed()
            || std::error::Error::source(&error).is_some_and(|it| it.is::<std::io::Error>());
        return if is_down { HandlerError::unavailable(error) } else { error.into() };
    };
    // The first two characters of an SQLSTATE are its class.
    match (state.get(..2), state) {
        // A foreign key, whose parent row may yet come.
        (_, "23503") => error.into(),
        // Bad data, or a constraint that it breaks.
        (Some("22" | "23"), _) => HandlerError::permanent(error),
        // A broken connection or no resources left; a shutdown, a crash, a start or a standby.
        (Some("08" | "53"), _) | (_, "57P01" | "57P02" | "57P03" | "25006") => {
            HandlerError::unavailable(error)
        }
        _ => error.into(),
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt::init();
    let mut arguments = std::env::args().skip(1);
    let kafka = arguments.next().unwrap_or("127.0.0.1:9092".into());
    let postgres = arguments.next().unwrap_or("postgres://postgres@127.0.0.1:5432/postgres".into());

    let manager = Manager::new(postgres.parse()?, tokio_postgres::NoTls);
    let pool = Pool::builder(manager).max_size(CONNECTIONS).build()?;
    pool.get().await?.batch_execute(TABLE).await?;
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", kafka).set("group.id", "balances");

    let source = KafkaSource::new(&config, &["balances"])?.keep_dead_letters().await?;
    let report = Buffer::builder("balances")
        .workers(CONNECTIONS)
        .target(Duration::from_millis(250))
        .key(|update: &Update| update.account)
        .pull(Decoded::new(source, decode))?
        .batches(Batch::up_to(1000))
        .run_until(tokio::signal::ctrl_c(), move |updates| store(pool.clone(), updates))
        .await?;
    println!("{report}");
    Ok(())
}
