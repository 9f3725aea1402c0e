//! The example that writes orders from NATS to PostgreSQL, through an outage of the database.

#[allow(dead_code, reason = "it runs as a process, and only its table is needed here")]
#[path = "../../examples/postgres.rs"]
mod example;

use std::collections::HashMap;
use std::time::Duration;

use deadpool_postgres::tokio_postgres::{self, Client, NoTls};
use pushpace_brokers::nats::async_nats::{self, jetstream};
use tokio::process::Command;
use tokio::time::sleep;

use crate::server::Server;
use crate::support::{ms, until};

/// What the example publishes.
const ORDERS: i64 = 20_000;
const OUTAGE: Duration = Duration::from_secs(20);

/// Makes each insert of an order past the first 5,000 wait for a lock, which this session holds until
/// the server dies. So the outage begins in mid-call, however quick or slow the machine is.
const HOLD_BACK: &str = "
    CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
    CREATE TRIGGER wait BEFORE INSERT ON orders
        FOR EACH ROW WHEN (NEW.number >= 5000) EXECUTE FUNCTION wait();
    SELECT pg_advisory_lock(1)";
const WAITING: &str = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
const STORED: &str = "SELECT count(*) FROM orders";
const TRANSACTIONS: &str = "SELECT count(DISTINCT xmin::text) FROM orders";

fn is_malformed(number: &i64) -> bool {
    matches!(number % 1000, 333 | 666)
}

async fn connect(server: &Server) -> Client {
    let (client, connection) = tokio_postgres::connect(server.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn count(database: &Client, query: &str) -> usize {
    database.query_one(query, &[]).await.unwrap().get::<_, i64>(0) as usize
}

#[tokio::test]
#[ignore = "run with brokers/test.sh"]
async fn no_good_order_is_lost_while_the_database_is_down_for_twenty_seconds() {
    let (malformed, good): (Vec<_>, Vec<_>) = (0..ORDERS).partition(is_malformed);
    let (nats, mut postgres) = tokio::join!(Server::start("nats"), Server::start("postgres"));
    let database = connect(&postgres).await;
    database.batch_execute(&format!("{}; {HOLD_BACK}", example::TABLE)).await.unwrap();
    let tests = std::env::current_exe().unwrap();
    let program = tests.ancestors().nth(2).unwrap().join("examples/postgres");
    let _example = Command::new(&program)
        .args([nats.url(), postgres.url()])
        .kill_on_drop(true)
        .spawn()
        .unwrap_or_else(|error| panic!("{}: {error}", program.display()));

    until("an insert is under way", async || count(&database, WAITING).await > 0).await;
    postgres.restart_after(OUTAGE).await;
    let database = connect(&postgres).await;
    while let before = count(&database, STORED).await
        && before < good.len()
    {
        let what = format!("more than {before} orders are stored");
        until(&what, async || count(&database, STORED).await > before).await;
        sleep(ms(200)).await;
    }
    // How large the batches grow within the target depends on the machine.
    assert!(count(&database, TRANSACTIONS).await < good.len(), "each order was written alone");

    let rows = database.query("SELECT number, customer FROM orders ORDER BY position", &[]).await;
    let (mut numbers, mut latest) = (Vec::new(), HashMap::<String, i64>::new());
    for row in rows.unwrap() {
        numbers.push(row.get::<_, i64>(0));
        assert!(latest.insert(row.get(1), row.get(0)) < Some(row.get(0)), "{row:?} came late");
    }
    numbers.sort_unstable();
    assert_eq!(numbers, good);

    let jetstream = jetstream::new(async_nats::connect(nats.url()).await.unwrap());
    let mut dead = jetstream.get_stream("ORDERS-dead-letters").await.unwrap();
    let mut letters = async || dead.info().await.unwrap().state.messages;
    until("the dead letters come", async || letters().await >= malformed.len() as u64).await;
    let mut numbers = Vec::new();
    for sequence in 1..=letters().await {
        let letter = dead.get_raw_message(sequence).await.unwrap();
        assert_eq!(letter.headers.get("Pushpace-Attempts").unwrap().as_str(), "1");
        assert!(letter.headers.get("Pushpace-Error").is_some());
        let (number, _) = str::from_utf8(&letter.payload).unwrap().split_once(',').unwrap();
        numbers.push(number.parse::<i64>().unwrap());
    }
    numbers.sort_unstable();
    assert_eq!(numbers, malformed);
}
