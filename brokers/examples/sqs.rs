//! Handles orders from an emulator of SQS until Ctrl-C, and prints a report.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features sqs-tls --example sqs -- http://127.0.0.1:5000
//! ```
//!
//! Its credentials are made up. For AWS, make the client from `aws_config::load_from_env()`.

use std::time::Duration;

use pushpace::Buffer;
use pushpace_brokers::sqs::SqsSource;
use pushpace_brokers::sqs::aws_sdk_sqs::config::{BehaviorVersion, Credentials, Region};
use pushpace_brokers::sqs::aws_sdk_sqs::{Client, Config};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result<()> {
    let config = Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .endpoint_url(std::env::args().nth(1).unwrap_or("http://127.0.0.1:5000".into()))
        .region(Region::new("us-east-1"))
        .credentials_provider(Credentials::new("example", "example", None, None, "example"));
    let client = Client::from_conf(config.build());
    let queue = publish_orders(&client).await?;

    let source = SqsSource::connect(client, queue).await?.keep_dead_letters().await?;
    let report = Buffer::builder("orders")
        .workers(8)
        .pull(source)?
        .run_until(tokio::signal::ctrl_c(), |order| async move { store(order.body()).await })
        .await?;
    println!("{report}");
    Ok(())
}

async fn store(order: &str) -> Result<()> {
    tokio::time::sleep(Duration::from_millis(200)).await;
    println!("stored {}", order.escape_debug());
    Ok(())
}

async fn publish_orders(client: &Client) -> Result<String> {
    let created = client.create_queue().queue_name("pushpace-example").send().await?;
    let queue = created.queue_url.ok_or("the new queue has no URL")?;
    for number in 1..=200 {
        let order = format!("order {number}");
        client.send_message().queue_url(&queue).message_body(order).send().await?;
    }
    Ok(queue)
}
