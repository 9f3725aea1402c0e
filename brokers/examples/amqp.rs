//! Handles orders from a RabbitMQ queue until Ctrl-C, and prints a report.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features amqp --example amqp -- amqp://127.0.0.1:5672
//! ```

use std::time::Duration;

use pushpace::Buffer;
use pushpace_brokers::amqp::AmqpSource;
use pushpace_brokers::amqp::lapin::options::QueueDeclareOptions;
use pushpace_brokers::amqp::lapin::{BasicProperties, Connection};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ORDERS: &str = "pushpace-example";

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("amqp://127.0.0.1:5672".into());
    publish_orders(&url).await?;

    let source = AmqpSource::connect(&url, ORDERS).await?.keep_dead_letters().await?;
    let report = Buffer::builder("orders")
        .workers(8)
        .pull(source)?
        .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.data()).await })
        .await?;
    println!("{report}");
    Ok(())
}

async fn store(order: &[u8]) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    println!("stored {}", order.escape_ascii());
    Ok(())
}

async fn publish_orders(url: &str) -> Result<()> {
    let connection = Connection::connect(url, Default::default()).await?;
    let channel = connection.create_channel().await?;
    channel
        .queue_declare(ORDERS.into(), QueueDeclareOptions::durable(), Default::default())
        .await?;
    for number in 1..=500 {
        let body = format!("order {number}").into_bytes();
        let (options, persistent) =
            (Default::default(), BasicProperties::default().with_delivery_mode(2));
        channel.basic_publish("".into(), ORDERS.into(), options, &body, persistent).await?;
    }
    channel.close(200, "published".into()).await?;
    Ok(())
}
