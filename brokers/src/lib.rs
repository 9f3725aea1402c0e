//! Back-pressure for message consumers: sources that let a [`pushpace`] buffer control the
//! fetching from NATS JetStream, RabbitMQ, Redis Streams, Kafka and Amazon SQS.
//!
//! Make a source, pass it to [`Builder::pull`](pushpace::Builder::pull), and run a handler. The
//! consumer fetches what it can handle in time, and settles each message by the handler's result.
//! Delivery is at least once.
//!
//! | Feature | Source | Client, re-exported by the module | For TLS |
//! |---|---|---|---|
//! | `nats` | `nats::NatsSource` | async-nats | included |
//! | `amqp` | `amqp::AmqpSource` | lapin | `amqp-tls` |
//! | `redis` | `redis::RedisSource` | redis | `redis-tls` |
//! | `kafka` | `kafka::KafkaSource` | rdkafka | `kafka-tls` |
//! | `sqs` | `sqs::SqsSource` | aws-sdk-sqs | `sqs-tls` |
//!
//! No feature is on by default. `redis-sentinel` and `redis-cluster` add those ways to connect.
//! `nats-no-provider` is `nats` without ring, for a program that brings another crypto provider.
//! For more of a client's features, depend on the same version of it and turn them on there.

#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(feature = "kafka")]
pub mod kafka;
#[cfg(feature = "nats-no-provider")]
pub mod nats;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "sqs")]
pub mod sqs;

#[allow(dead_code, reason = "which parts are used depends on the features")]
mod cause;
#[allow(dead_code, reason = "which parts are used depends on the features")]
mod notices;
#[allow(dead_code, reason = "whether it is used depends on the features")]
mod patience;
#[allow(dead_code, reason = "whether it is used depends on the features")]
mod tls;

#[cfg(all(doctest, feature = "nats"))]
#[doc = include_str!("../README.md")]
struct Readme;
