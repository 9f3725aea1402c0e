//! Handles orders from a Redis stream until Ctrl-C, and prints a report.
//!
//! ```sh
//! cargo run -p pushpace-brokers --features redis --example redis -- redis://127.0.0.1:6379
//! ```

use std::time::Duration;

use pushpace::Buffer;
use pushpace_brokers::redis::RedisSource;
use pushpace_brokers::redis::redis::{AsyncTypedCommands, Client};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ORDERS: &str = "pushpace-example";

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).unwrap_or("redis://127.0.0.1:6379".into());
    let client = Client::open(url)?;
    publish_orders(&client).await?;

    let replica = std::env::var("HOSTNAME").unwrap_or("replica".into());
    let source = RedisSource::connect(client, ORDERS, "billing", replica).await?;
    let report = Buffer::builder("orders")
        .workers(8)
        .pull(source.keep_dead_letters().await?)?
        .run_until(tokio::signal::ctrl_c(), |order| async move {
            store(order.get("body").unwrap_or_default()).await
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

async fn publish_orders(client: &Client) -> Result<()> {
    let mut connection = client.get_multiplexed_async_connection().await?;
    connection.set_response_timeout(Duration::from_secs(10));
    if !connection.exists(ORDERS).await? {
        connection.xgroup_create_mkstream(ORDERS, "billing", "0").await?;
    }
    for number in 1..=500 {
        connection.xadd(ORDERS, "*", &[("body", format!("order {number}"))]).await?;
    }
    Ok(())
}
