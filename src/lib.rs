//! A bounded async buffer that measures its load, predicts its latency and holds the source back
//! just enough.
//!
//! When work arrives faster than it can be done, it has to wait somewhere. A short queue leaves
//! workers idle or loses bursts, and a long one makes everything in it late. With pushpace you say
//! how late an item may be, and the buffer finds the queue, the batch size and the prefetch for
//! that. There are three ways to get work into it, and all start with [`Buffer::builder`].
//!
//! # Consume from a broker
//!
//! A *pull consumer* fetches from a message broker only what it can start soon, and leaves the rest
//! there. It acknowledges each message when its handler succeeds. With no settings, it retries and
//! dead-letters a bad message, and rides out an outage without giving up a good one.
//!
//! ```
//! use std::time::Duration;
//! use pushpace::{Buffer, pull::MemorySource};
//! use tokio::time::{Instant, sleep};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), pushpace::Error> {
//! // These stand in for a broker, and for a database that is down for its first minute.
//! let queue = MemorySource::from_iter(0..1000);
//! let back_at = Instant::now() + Duration::from_secs(60);
//! let store = move |_order: u32| async move {
//!     sleep(Duration::from_millis(20)).await;
//!     if Instant::now() < back_at { Err("connection refused") } else { Ok(()) }
//! };
//!
//! Buffer::builder("orders").workers(8).pull(queue.clone())?.run_until(queue.drained(), store).await?;
//! assert_eq!(queue.acked().len(), 1000);
//! # Ok(()) }
//! ```
//!
//! The crate `pushpace-brokers` has sources for NATS JetStream, RabbitMQ, Redis Streams, Kafka and
//! Amazon SQS. The module [`pull`] explains consumers.
//!
//! # Handle a stream
//!
//! [`consume`](Builder::consume) takes the place of `for_each_concurrent`. It reads from the
//! stream only as fast as the target allows, by the policy [`Pace`](policy::Pace).
//!
//! ```
//! use std::time::Duration;
//! use pushpace::Buffer;
//!
//! # async fn store(_order: u32) {}
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), pushpace::Error> {
//! let report = Buffer::builder("orders")
//!     .workers(8)
//!     .target(Duration::from_millis(250))
//!     .consume(futures::stream::iter(0..100), store)
//!     .await?;
//! assert_eq!(report.counts().handled(), 100);
//! # Ok(()) }
//! ```
//!
//! # Send to it
//!
//! [`build`](Builder::build) gives a [`Sender`] and a [`Receiver`], like a channel. The policy
//! [`Shed`](policy::Shed) never makes a sender wait, and discards what would be late.
//!
//! ```
//! use std::time::Duration;
//! use pushpace::{Buffer, policy::Shed};
//!
//! # async fn count(_click: u32) {}
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (tx, rx) = Buffer::builder("clicks")
//!     .workers(8)
//!     .policy(Shed::new(Duration::from_millis(250)))
//!     .on_discard(|click: u32, reason| eprintln!("click {click}: {reason}"))
//!     .build()?;
//! let consumer = tokio::spawn(rx.run(count));
//! tx.send(7).await?;
//! drop(tx);
//! assert_eq!(consumer.await??.counts().handled(), 1);
//! # Ok(()) }
//! ```
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | Choose what happens under overload | [`policy`], [`Target`] |
//! | Keep an order, or share fairly | [`Builder::key`], [`Builder::priority`], [`Builder::tenant`] |
//! | Handle many items in one call | [`Batch`], [`Batches`] |
//! | Label errors, or tune how failures are judged | [`HandlerError`], [`Retry`], [`CircuitBreaker`] |
//! | Stay within a quota | [`RateLimit`] |
//! | Get the handler's values back | [`Results`], [`Asker`] |
//! | See the load, the health and the forecast | [`Monitor`], [`Snapshot`] |
//! | See what is stuck, and act on it | [`Monitor::stuck`], [`Controller::give_up`] |
//! | Change settings, pause or shut down | [`Controller`] |
//!
//! # Terms
//!
//! ```text
//! origin ──upstream wait──> admitted ──queue wait──> started ──service──> finished
//!                           └────────────────── system time ─────────────────┘
//! └────────────────────────────── end-to-end time ───────────────────────────┘
//! ```
//!
//! An item's *origin* is when it came into being, and it is *admitted* when it enters the buffer.
//! The *handler* is your async function, which serves it. *Workers* is how many items may run at
//! once, and *capacity* is how many may wait. A [`Target`] bounds the latency of most items,
//! such as 99% of them. Delaying a sender moves waiting upstream and does not remove it: only
//! discarding items or adding workers cuts the end-to-end time.
//!
//! # Promises
//!
//! 1. Every item has exactly one fate: handled, returned to its sender, handed back by a shutdown,
//!    or given to the discard hook. The [`Counts`] of every snapshot add up, with each retry
//!    counted as another offer.
//! 2. The bound holds, whatever a policy answers and however many senders there are.
//! 3. Nobody hangs. Closing, dropping and panicking wake every waiter, and a future that is no
//!    longer polled holds up others for 5 ms at most, or the later sends of its key for a second.
//! 4. No user code runs under the buffer's lock, except a [`Policy`](policy::Policy).
//! 5. No setting panics. A bad one is a [`ConfigError`] that names it.
//!
//! # Runtime
//!
//! A buffer keeps its deadlines with one task, on the tokio runtime that first uses it. That
//! runtime needs its timers enabled, and must be driven while futures wait on the buffer. With no
//! runtime, blocked threads keep the deadlines themselves.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics` (default) | Export of every buffer through the `metrics` facade |
//! | `tracing` (default) | A log of failures, losses and changes of [`Health`](forecast::Health), and spans for handlers |
//! | `record` | Recording of live traffic to a trace file |
//! | `serde` | `Config`: settings from a file or the environment |
//! | `tower` | A tower `Layer` |
//! | `probes` | `Probes`: a tower service for liveness, readiness and a JSON status |
//! | `sim` | The simulator |
//! | `analysis` | The models that need linear algebra |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod batch;
mod circuit_breaker;
#[cfg(feature = "serde")]
mod config;
mod config_error;
mod discipline;
mod engine;
mod error_chain;
mod export;
mod failure;
mod handler_error;
mod puller;
mod rate_limit;
mod retry;
mod runtime;
mod sealed;
mod span;
mod stuck;
mod target;
mod time;
mod tuner;

pub mod forecast;
pub mod measure;
pub mod model;
pub mod policy;
#[cfg(feature = "sim")]
pub mod sim;

pub use batch::{Batch, BatchStats};
pub use circuit_breaker::CircuitBreaker;
#[cfg(feature = "serde")]
pub use config::Config;
pub use config_error::ConfigError;
pub use discipline::Discipline;
pub use engine::{Counts, DiscardReason, Obstacle, Outcome, Refusal};
#[cfg(feature = "record")]
pub use export::record;
pub use failure::{Failure, GivenUp};
pub use handler_error::HandlerError;
pub use rate_limit::RateLimit;
pub use retry::Retry;
#[cfg(feature = "probes")]
pub use runtime::Probes;
#[cfg(feature = "tower")]
pub use runtime::tower;
pub use runtime::{Asker, Results, Unanswered};
pub use runtime::{
    BatchOutput, Batches, Buffer, Builder, Consumer, Controller, Error, ErrorKind, Flow,
    FlowChange, Guard, HandlerOutput, Input, Moment, Monitor, PerItem, Permit, Receiver, Report,
    SendError, Sender, Senders, Sent, Shutdown, Slot, Streamed, attempt, pipe, pull,
};
pub use stuck::{ActionError, Stuck, StuckId};
pub use target::Target;
pub use tuner::Snapshot;

/// Runs the samples in the manual.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal,)*) => { $(#[doc = include_str!($path)] mod $name {})* };
    }

    pages! {
        readme: "../README.md",
        batches: "../docs/batches.md",
        configuration: "../docs/configuration.md",
        consumers: "../docs/consumers.md",
        dependencies: "../docs/dependencies.md",
        models: "../docs/models.md",
        monitoring: "../docs/monitoring.md",
        operating: "../docs/operating.md",
        policies: "../docs/policies.md",
        recipes: "../docs/recipes.md",
        tutorial: "../docs/tutorial.md",
    }
}
