//! The ways to consume that are compared. Each has the same workers and the same ack wait.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, stream};
use pushpace::Buffer;
use pushpace_brokers::nats::async_nats::jetstream::consumer::{PullConsumer, pull};
use pushpace_brokers::nats::async_nats::jetstream::stream::{Config, StorageType};
use pushpace_brokers::nats::async_nats::jetstream::{self, Context, Message};
use pushpace_brokers::nats::{NatsSource, async_nats};
use tokio::sync::mpsc;

use crate::load::{Figures, Handler, Load, WORKERS};

const ACK_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub enum Contender {
    /// The client's default stream.
    Messages,
    /// The same, with a bounded channel before the workers.
    Channel(usize),
    /// The client's stream, with this many messages a request.
    Batch(usize),
    Pushpace,
}

impl Contender {
    pub async fn run(self, url: String, stream: String, load: Load) -> Figures {
        let jetstream = jetstream::new(async_nats::connect(url).await.unwrap());
        let durable_name = Some("workers".to_owned());
        let config = pull::Config { durable_name, ack_wait: ACK_WAIT, ..<_>::default() };
        let consumer = jetstream.create_consumer_on_stream(config, stream).await.unwrap();
        let handler = Handler::start(load);
        tokio::select! {
            figures = handler.figures() => figures,
            () = self.consume(&jetstream, consumer, handler.clone()) => panic!("{self} ended"),
        }
    }

    async fn consume(self, jetstream: &Context, consumer: PullConsumer, handler: Handler) {
        match self {
            Self::Messages => work(usable(consumer.messages().await.unwrap()), handler).await,
            Self::Channel(capacity) => {
                let (sender, mut receiver) = mpsc::channel(capacity);
                let mut messages = usable(consumer.messages().await.unwrap()).boxed();
                let forward = async move {
                    while let Some(message) = messages.next().await {
                        sender.send(message).await.unwrap();
                    }
                };
                tokio::join!(forward, work(stream::poll_fn(|cx| receiver.poll_recv(cx)), handler));
            }
            Self::Batch(size) => {
                let messages = consumer.stream().max_messages_per_batch(size).messages();
                work(usable(messages.await.unwrap()), handler).await;
            }
            Self::Pushpace => {
                let source = NatsSource::new(jetstream, consumer).unwrap();
                let consumer = Buffer::builder("bench").workers(WORKERS).pull(source).unwrap();
                let handle = move |message| handler.clone().handle(sequence(&message));
                consumer.run(handle).await.unwrap();
            }
        }
    }
}

/// The stream also reports missed heartbeats, and goes on after them.
fn usable(messages: pull::Stream) -> impl Stream<Item = Message> {
    messages.filter_map(|message| std::future::ready(message.ok()))
}

async fn work(messages: impl Stream<Item = Message>, handler: Handler) {
    let handle = |message: Message| {
        let handling = handler.clone().handle(sequence(&message));
        async move {
            handling.await;
            message.ack().await.unwrap();
        }
    };
    messages.for_each_concurrent(WORKERS, handle).await;
}

fn sequence(message: &Message) -> u64 {
    message.info().unwrap().stream_sequence
}

/// Makes a stream of this many messages, and returns its name.
pub async fn fill_stream(url: &str, messages: u64) -> String {
    static STREAMS: AtomicU32 = AtomicU32::new(0);
    let name = format!("bench-{}", STREAMS.fetch_add(1, Ordering::Relaxed));
    let jetstream = jetstream::new(async_nats::connect(url).await.unwrap());
    let config = Config { name: name.clone(), storage: StorageType::Memory, ..<_>::default() };
    jetstream.create_stream(config).await.unwrap();
    for _ in 0..messages.div_ceil(500) {
        let publish = async |_| jetstream.publish(name.clone(), "order".into()).await?.await;
        join_all((0..500).map(publish)).await.into_iter().for_each(|ack| _ = ack.unwrap());
    }
    name
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Messages => f.write_str("`messages()`"),
            Self::Channel(capacity) => write!(f, "`messages()` into `mpsc({capacity})`"),
            Self::Batch(size) => write!(f, "batch of {size}"),
            Self::Pushpace => f.write_str("pushpace"),
        }
    }
}
