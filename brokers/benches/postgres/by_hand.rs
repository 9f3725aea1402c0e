//! A batching loop as one would write it without pushpace. It makes the example's own insert.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use deadpool_postgres::Pool;
use futures_util::StreamExt;
use pushpace_brokers::nats::Message;
use pushpace_brokers::nats::async_nats::jetstream::consumer::PullConsumer;
use tokio::sync::mpsc::{self, Receiver};
use tokio::task::JoinSet;

use crate::example::store;

/// Either way, an ack follows the commit and is not confirmed.
#[derive(Clone, Copy, PartialEq)]
pub enum Acks {
    Each,
    /// Under the ack policy "all", the last order of a batch stands for every one before it. That
    /// is safe only with one lane and one replica.
    Last,
}

#[derive(Clone, Copy)]
pub struct Loop {
    pub size: usize,
    /// A customer's orders all take one lane, which writes one batch at a time.
    pub lanes: usize,
    pub acks: Acks,
}

impl Loop {
    /// Goes on reading while the lanes write.
    pub async fn run(self, consumer: PullConsumer, pool: Pool) {
        let (mut lanes, mut writers) = (Vec::new(), JoinSet::new());
        for _ in 0..self.lanes {
            let (lane, orders) = mpsc::channel(self.size);
            lanes.push(lane);
            writers.spawn(self.write(orders, pool.clone()));
        }
        let orders = consumer.stream().max_messages_per_batch(2 * self.size).messages();
        let mut orders = orders.await.unwrap();
        while let Some(order) = orders.next().await {
            let order = order.unwrap();
            let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&*order.subject);
            lanes[hash as usize % self.lanes].send(order).await.unwrap();
        }
    }

    async fn write(self, mut orders: Receiver<Message>, pool: Pool) {
        let mut batch = Vec::new();
        while orders.recv_many(&mut batch, self.size).await > 0 {
            let client = batch[0].context.client();
            let unacked = if self.acks == Acks::Last { batch.len() - 1 } else { 0 };
            let replies = Vec::from_iter(batch[unacked..].iter().map(|it| it.reply.clone()));
            store(pool.clone(), batch.split_off(0)).await.unwrap();
            for reply in replies {
                client.publish(reply.unwrap(), <_>::default()).await.unwrap();
            }
        }
    }
}
