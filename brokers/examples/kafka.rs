//! Handles orders from a Kafka topic until Ctrl-C, and prints a report.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features kafka --example kafka -- 127.0.0.1:9092
//! ```
//!
//! With no address, it uses librdkafka's mock cluster on loopback.

use std::time::Duration;

use pushpace::Buffer;
use pushpace_brokers::kafka::KafkaSource;
use pushpace_brokers::kafka::rdkafka::ClientConfig;
use pushpace_brokers::kafka::rdkafka::mocking::MockCluster;
use pushpace_brokers::kafka::rdkafka::producer::{FutureProducer, FutureRecord};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ORDERS: &str = "pushpace-example";

#[tokio::main]
async fn main() -> Result<()> {
    let mock;
    let servers = match std::env::args().nth(1) {
        Some(servers) => servers,
        None => {
            mock = MockCluster::new(1)?;
            mock.create_topic("billing-dead-letters", 1, 1)?;
            mock.bootstrap_servers()
        }
    };
    let mut config = ClientConfig::new();
    publish_orders(config.set("bootstrap.servers", servers)).await?;

    config.set("group.id", "billing");
    let source = KafkaSource::new(&config, &[ORDERS])?.keep_dead_letters().await?;
    let report = Buffer::builder("orders")
        .workers(8)
        .pull(source)?
        .on_source_error(|error| eprintln!("{error}"))
        .run_until(tokio::signal::ctrl_c(), |order| async move {
            store(order.payload().unwrap_or_default()).await
        })
        .await?;
    println!("{report}");
    Ok(())
}

async fn store(order: &[u8]) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    println!("stored {}", order.escape_ascii());
    Ok(())
}

async fn publish_orders(config: &ClientConfig) -> Result<()> {
    let mut config = config.clone();
    config.set("linger.ms", "0").set("message.timeout.ms", "10000");
    let producer: FutureProducer = config.create()?;
    for number in 1..=500 {
        let body = format!("order {number}");
        let record = FutureRecord::<(), _>::to(ORDERS).payload(&body);
        producer.send(record, Duration::ZERO).await.map_err(|(error, _)| error)?;
    }
    Ok(())
}
