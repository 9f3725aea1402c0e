//! Back-pressure for message consumers: sources that let a [`pushpace`] buffer control the
//! fetching from NATS JetStream, RabbitMQ, Redis Streams and Kafka.
//!
//! Make a source, pass it to [`Builder::pull`](pushpace::Builder::pull), and run a handler. The
//! consumer fetches what it can handle in time, and settles each message by the handler's result.
//! Delivery is at least once.
//!
//! | Feature | Source | Client, re-exported by the module |
//! |---|---|---|
//! | `nats` | `nats::NatsSource` | async-nats |
//! | `amqp` | `amqp::AmqpSource` | lapin |
//! | `redis` | `redis::RedisSource` | redis |
//! | `kafka` | `kafka::KafkaSource` | rdkafka |
//!
//! No feature is on by default. The clients are built with few features of their own: for more,
//! such as TLS, depend on the same version of the client and turn them on there.

#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(feature = "kafka")]
pub mod kafka;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "redis")]
pub mod redis;

#[cfg(any(feature = "amqp", feature = "nats", feature = "redis"))]
mod patience;

#[cfg(all(doctest, feature = "nats"))]
#[doc = include_str!("../README.md")]
struct Readme;
