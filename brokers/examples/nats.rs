//! Handles orders from NATS JetStream until Ctrl-C, and prints a report.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features nats --example nats -- nats://127.0.0.1:4222
//! ```

use std::time::Duration;

use pushpace::Buffer;
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, consumer::pull};
use pushpace_brokers::nats::{NatsSource, async_nats};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ORDERS: &str = "pushpace-example";

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("nats://127.0.0.1:4222".into());
    let jetstream = jetstream::new(async_nats::connect(url).await?);
    publish_orders(&jetstream).await?;

    let config = pull::Config { durable_name: Some("billing".into()), ..Default::default() };
    let consumer = jetstream.create_consumer_on_stream(config, ORDERS).await?;
    let source = NatsSource::new(&jetstream, consumer)?.keep_dead_letters().await?;
    let report = Buffer::builder("orders")
        .workers(8)
        .pull(source)?
        .on_source_error(|error| eprintln!("{error}"))
        .run_until(tokio::signal::ctrl_c(), |order| async move { store(&order.payload).await })
        .await?;
    println!("{report}");
    Ok(())
}

async fn store(order: &[u8]) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    println!("stored {}", order.escape_ascii());
    Ok(())
}

async fn publish_orders(jetstream: &Context) -> Result<()> {
    jetstream.get_or_create_stream(ORDERS).await?;
    for number in 1..=500 {
        jetstream.publish(ORDERS, format!("order {number}").into()).await?.await?;
    }
    Ok(())
}
