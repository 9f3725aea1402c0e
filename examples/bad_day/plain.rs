//! The consumer that one writes without pushpace. It uses the queue only as a broker's client.

use std::time::Duration;

use futures::future::try_join_all;
use pushpace::pull::{Delivery, Fetch, Settlement, Source, SourceError, Verdict};
use tokio::time::sleep;

use crate::database::Database;
use crate::day::Order;
use crate::run::{Settings, WORKERS};

/// The first back-off of pushpace's default, so that both consumers retry alike.
const BACK_OFF: Duration = Duration::from_secs(1);

/// Runs until it is dropped, or the broker fails.
pub async fn consume(
    queue: &impl Source<Message = Order>,
    database: &Database,
    settings: Settings,
) -> Result<(), SourceError> {
    try_join_all((0..WORKERS).map(|_| work(queue, database, settings))).await.map(drop)
}

async fn work(
    queue: &impl Source<Message = Order>,
    database: &Database,
    settings: Settings,
) -> Result<(), SourceError> {
    loop {
        // Takes what is there without waiting for a full batch, like tokio's `recv_many`.
        let deliveries = Fetch::once(queue, settings.plain_batch.get()).await?;
        if deliveries.is_empty() {
            continue;
        }
        let orders: Vec<Order> = deliveries.iter().map(|delivery| *delivery.message()).collect();
        let stored = store(database, &orders).await;
        let verdicts = deliveries.iter().zip(&stored);
        let verdicts = verdicts.map(|(delivery, &stored)| verdict(delivery, stored, settings));
        queue.settle(&verdicts.collect::<Vec<_>>()).await?;
        if orders.len() > 1 && !stored.contains(&true) {
            // The database is probably down, so do not hammer it.
            sleep(BACK_OFF).await;
        }
    }
}

/// Tells which orders were stored. A failed batch is tried again in halves, so that one bad order
/// does not take the others with it.
async fn store(database: &Database, orders: &[Order]) -> Vec<bool> {
    let is_stored = database.insert(orders).await.is_ok();
    if is_stored || orders.len() == 1 {
        return vec![is_stored; orders.len()];
    }
    let (first, second) = orders.split_at(orders.len() / 2);
    [Box::pin(store(database, first)).await, Box::pin(store(database, second)).await].concat()
}

fn verdict<R: Clone>(
    delivery: &Delivery<Order, R>,
    is_stored: bool,
    settings: Settings,
) -> Settlement<R> {
    let receipt = delivery.receipt().clone();
    if is_stored {
        Settlement::new(receipt, Verdict::Ack)
    } else if delivery.attempt() >= settings.attempts {
        Settlement::new(receipt, Verdict::DeadLetter)
    } else {
        let doublings = (delivery.attempt() - 1).min(6);
        Settlement::new(receipt, Verdict::Retry).with_delay(BACK_OFF * (1 << doublings))
    }
}
