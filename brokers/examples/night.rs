//! An operator's night, on Kafka and PostgreSQL: a bad row blocks its account and is skipped, a bad
//! deploy is braked, and a replay stores what that deploy gave up. docs/operating.md tells it in words.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features kafka --example night -- \
//!     127.0.0.1:9092 postgres://postgres@127.0.0.1:5432/postgres
//! ```
//!
//! It makes topics, a group and a schema with a new name, or with the one in a third argument. An
//! event is a message such as `7,2,1500`: an account, its version and its balance.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use deadpool_postgres::tokio_postgres::{self, Client, NoTls};
use pushpace::pull::Replay;
use pushpace::{Buffer, HandlerError, Probes, Report, Retry};
use pushpace_brokers::kafka::rdkafka::ClientConfig;
use pushpace_brokers::kafka::rdkafka::admin::{AdminClient, NewTopic, TopicReplication};
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};
use pushpace_brokers::kafka::{KafkaSource, Record};
use serde_json::Value;
use tokio::time::{sleep, timeout};
use tower_service::Service;

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;
type Parser = fn(&[u8]) -> Result<[i64; 3]>;

const ACCOUNTS: i64 = 200;
const TABLES: &str = "
    CREATE TABLE events (account bigint, version bigint, PRIMARY KEY (account, version));
    CREATE TABLE accounts (
        id bigint PRIMARY KEY, version bigint NOT NULL, balance bigint NOT NULL CHECK (balance >= 0))";
/// A replayed event comes after newer ones. The `WHERE` keeps it from overwriting them.
const STORE: &str = "
    WITH logged AS (INSERT INTO events VALUES ($1, $2) ON CONFLICT DO NOTHING)
    INSERT INTO accounts VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE
        SET version = $2, balance = $3 WHERE accounts.version < $2";

fn account(record: &Record) -> String {
    String::from_utf8_lossy(record.key().unwrap_or_default()).into_owned()
}

fn parse(payload: &[u8]) -> Result<[i64; 3]> {
    let numbers = str::from_utf8(payload)?.split(',').map(str::parse);
    numbers.collect::<Result<Vec<_>, _>>()?.try_into().map_err(|_| "not three numbers".into())
}

/// The bad deploy expects a field that no producer sends yet.
fn parse_with_currency(_: &[u8]) -> Result<[i64; 3]> {
    Err("no currency".into())
}

async fn store(database: Arc<Client>, parse: Parser, record: Record) -> Result<(), HandlerError> {
    let event = parse(record.payload().unwrap_or_default()).map_err(HandlerError::permanent)?;
    database.execute(STORE, &[&event[0], &event[1], &event[2]]).await?;
    Ok(())
}

struct Night {
    name: String,
    kafka: ClientConfig,
    database: Arc<Client>,
}

impl Night {
    async fn source(&self) -> Result<KafkaSource> {
        let mut config = self.kafka.clone();
        Ok(KafkaSource::new(config.set("group.id", &self.name), &[&self.name])?
            .keep_dead_letters()
            .await?)
    }

    /// Runs one release of the service, for as long as the operator has something to do.
    async fn deploy(
        &self,
        parse: Parser,
        operate: impl AsyncFnOnce(Probes) -> Result<()>,
    ) -> Result<()> {
        let consumer = Buffer::builder("accounts")
            .workers(8)
            .named_key(account)
            .pull(self.source().await?)?
            // By default a bad row would be given up within seconds, with no operator.
            .retry(Retry::forever());
        // A service would mount this: `router.nest_service("/pushpace", probes)`.
        let probes = Probes::with_actions(consumer.controller());
        let (database, mut outcome) = (Arc::clone(&self.database), Ok(()));
        let stop = async { outcome = operate(probes).await };
        consumer.run_until(stop, move |record| store(Arc::clone(&database), parse, record)).await?;
        outcome
    }

    async fn replay(&self, which: Replay) -> Result<Report> {
        let (letters, database) =
            (self.source().await?.replay(which).await?, Arc::clone(&self.database));
        let consumer = Buffer::builder("replay").workers(8).pull(letters)?;
        Ok(consumer.run(move |it| store(Arc::clone(&database), parse, it.into_message())).await?)
    }

    /// Publishes this version of each of the accounts. Version 2 of account 7 is overdrawn.
    async fn publish(&self, version: i64, accounts: impl Iterator<Item = i64>) -> Result<()> {
        let (producer, mut receipts): (FutureProducer, _) = (self.kafka.create()?, Vec::new());
        for account in accounts {
            let balance = if (account, version) == (7, 2) { -50 } else { 1000 * version + account };
            let (key, payload) = (account.to_string(), format!("{account},{version},{balance}"));
            let record = FutureRecord::to(&self.name).key(&key).payload(&payload);
            receipts.push(producer.send_result(record).map_err(|(error, _)| error)?);
        }
        for receipt in receipts {
            receipt.await?.map_err(|(error, _)| error)?;
        }
        Ok(())
    }

    async fn count(&self, rows: &str) -> Result<i64> {
        Ok(self.database.query_one(&format!("SELECT count(*) FROM {rows}"), &[]).await?.get(0))
    }
}

/// What `curl` would do.
async fn ask(probes: &Probes, method: &str, path: &str) -> Result<String> {
    let request = http::Request::builder().method(method).uri(path).body(())?;
    let response = probes.clone().call(request).await?;
    if response.status().is_success() {
        Ok(response.into_body())
    } else {
        Err(response.into_body().into())
    }
}

async fn status(probes: &Probes) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(&ask(probes, "GET", "/status").await?)?["buffers"][0].take())
}

async fn until(what: &str, holds: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let waiting = async {
        while !holds().await? {
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    };
    timeout(Duration::from_secs(120), waiting)
        .await
        .map_err(|_| format!("waited in vain until {what}"))?
}

async fn go_through(night: &Night) -> Result<()> {
    println!("1. A bad row blocks its account, and no other.");
    for version in 1..=3 {
        night.publish(version, 0..ACCOUNTS).await?;
    }
    let skip_the_bad_row = async |probes| {
        until("the others are stored", async || {
            Ok(night.count("events").await? >= 3 * ACCOUNTS - 2)
        })
        .await?;
        until(
            "one waits behind it",
            async || Ok(status(&probes).await?["stuck"][0]["behind"] == 1),
        )
        .await?;
        let stuck = status(&probes).await?["stuck"][0].take();
        println!("{stuck:#}\n2. It is skipped, and its account goes on.");
        ask(&probes, "POST", &format!("/give-up?id={}", stuck["id"].as_str().unwrap_or_default()))
            .await?;
        until("it does", async || Ok(night.count("accounts WHERE version = 3").await? == ACCOUNTS))
            .await
    };
    night.deploy(parse, skip_the_bad_row).await?;

    println!("3. A bad deploy refuses every event, and is braked.");
    night.publish(4, 0..ACCOUNTS).await?;
    let watch_the_brake = async |probes| {
        until("the brake is on", async || {
            Ok(status(&probes).await?["given_up"].as_u64() >= Some(100))
        })
        .await?;
        sleep(Duration::from_secs(3)).await;
        let status = status(&probes).await?;
        println!(
            "{} of {ACCOUNTS} are given up; {}: {}",
            status["given_up"], status["state"], status["reason"]
        );
        Ok(())
    };
    night.deploy(parse_with_currency, watch_the_brake).await?;

    println!("4. The fix stores the rest, and newer events for half of the accounts.");
    night.publish(5, (0..ACCOUNTS).step_by(2)).await?;
    let letters = night.source().await?.count_dead_letters(Replay::all()).await?;
    let rest = 4 * ACCOUNTS + ACCOUNTS / 2 - letters.total() as i64;
    let catch_up =
        async |_| until("it has", async || Ok(night.count("events").await? >= rest)).await;
    night.deploy(parse, catch_up).await?;

    println!("5. The dead letters are counted, and the deploy's are replayed.");
    for (error, count) in letters.by_error() {
        println!("{count:5} {:?}", error.unwrap_or_default());
    }
    let stale = "accounts WHERE version <> 5 - id % 2";
    println!("{} accounts are stale before the replay", night.count(stale).await?);
    let report = night.replay(Replay::all().error_contains("no currency")).await?;
    println!("{} are replayed", report.counts().handled());
    println!("{} accounts are stale after it", night.count(stale).await?);
    let left = night.source().await?.count_dead_letters(Replay::all()).await?;
    println!("{} dead letter is left", left.total());
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let mut kafka = ClientConfig::new();
    kafka.set("bootstrap.servers", arguments.next().unwrap_or("127.0.0.1:9092".into()));
    let postgres = arguments.next().unwrap_or("postgres://postgres@127.0.0.1:5432/postgres".into());
    let name = arguments.next().unwrap_or(format!("night_{}", UNIX_EPOCH.elapsed()?.as_secs()));

    let (database, connection) = tokio_postgres::connect(&postgres, NoTls).await?;
    tokio::spawn(connection);
    database
        .batch_execute(&format!("CREATE SCHEMA {name}; SET search_path = {name}; {TABLES}"))
        .await?;
    let admin: AdminClient<_> = kafka.create()?;
    let topic = NewTopic::new(&name, 4, TopicReplication::Fixed(-1));
    for made in admin.create_topics([&topic], &<_>::default()).await? {
        made.map_err(|(_, error)| error)?;
    }
    go_through(&Night { name, kafka, database: Arc::new(database) }).await
}
