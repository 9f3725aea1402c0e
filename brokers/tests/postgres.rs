//! The example that writes orders from NATS to PostgreSQL, through an outage of the database.

#[allow(dead_code, reason = "the other suite uses the rest")]
#[path = "suite/server.rs"]
mod server;

use std::collections::HashMap;
use std::process::Stdio;
use std::time::Duration;

use deadpool_postgres::tokio_postgres::{self, Client, NoTls};
use pushpace_brokers::nats::async_nats::{self, jetstream};
use server::Server;
use tokio::process::Command;
use tokio::time::{Instant, sleep};

/// What the example publishes.
const ORDERS: i64 = 20_000;
const OUTAGE: Duration = Duration::from_secs(20);

fn is_malformed(number: &i64) -> bool {
    matches!(number % 1000, 333 | 666)
}

async fn connect(server: &Server) -> Client {
    let (client, connection) = tokio_postgres::connect(server.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

/// Zero until the example has made its table.
async fn stored(database: &Client) -> usize {
    let row = database.query_one("SELECT count(*) FROM orders", &[]).await;
    row.map_or(0, |row| row.get::<_, i64>(0) as usize)
}

async fn until(what: &str, mut has_happened: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !has_happened().await {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test]
#[ignore = "needs NATS and PostgreSQL: run brokers/test.sh"]
async fn no_good_order_is_lost_while_the_database_is_down_for_twenty_seconds() {
    let (malformed, good): (Vec<_>, Vec<_>) = (0..ORDERS).partition(is_malformed);
    let (nats, mut postgres) = tokio::join!(Server::start("nats"), Server::start("postgres"));
    let tests = std::env::current_exe().unwrap();
    let program = tests.ancestors().nth(2).unwrap().join("examples/postgres");
    let _example = Command::new(&program)
        .args([nats.url(), postgres.url()])
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap_or_else(|error| panic!("{}: {error}", program.display()));

    let database = connect(&postgres).await;
    until("some orders were stored", async || stored(&database).await >= 2000).await;
    let before = stored(&database).await;
    postgres.restart_after(OUTAGE).await;
    assert!(before < good.len() / 2, "the outage came too late, after {before} orders");
    let (database, restarted) = (connect(&postgres).await, Instant::now());
    let after = stored(&database).await;
    until("work went on", async || stored(&database).await >= after + 500).await;
    println!("500 more were stored {:?} after the restart", restarted.elapsed());
    until("every good order was stored", async || stored(&database).await >= good.len()).await;

    let rows = database.query("SELECT number, customer FROM orders ORDER BY position", &[]).await;
    let (mut numbers, mut latest) = (Vec::new(), HashMap::<String, i64>::new());
    for row in rows.unwrap() {
        numbers.push(row.get::<_, i64>(0));
        assert!(latest.insert(row.get(1), row.get(0)) < Some(row.get(0)), "{row:?} came late");
    }
    numbers.sort_unstable();
    assert_eq!(numbers, good);

    let jetstream = jetstream::new(async_nats::connect(nats.url()).await.unwrap());
    let mut dead = jetstream.get_stream("DEAD_ORDERS").await.unwrap();
    let mut count = async || dead.info().await.unwrap().state.messages;
    until("the dead letters came", async || count().await >= malformed.len() as u64).await;
    let mut numbers = Vec::new();
    for sequence in 1..=count().await {
        let letter = dead.get_raw_message(sequence).await.unwrap();
        assert_eq!(letter.headers.get("Pushpace-Attempts").unwrap().as_str(), "1");
        assert!(letter.headers.get("Pushpace-Error").is_some());
        let (number, _) = str::from_utf8(&letter.payload).unwrap().split_once(',').unwrap();
        numbers.push(number.parse::<i64>().unwrap());
    }
    numbers.sort_unstable();
    assert_eq!(numbers, malformed);
}
