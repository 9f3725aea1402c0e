//! A bounded async buffer that measures its load, predicts its latency and holds the source back
//! just enough.
//!
//! Wrap a stream:
//!
//! ```
//! use std::time::Duration;
//! use pushpace::{Buffer, policy::Pace};
//!
//! # async fn store(_order: u32) {}
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), pushpace::Error> {
//! # let orders = futures::stream::iter(0..100);
//! let report = Buffer::builder("orders")
//!     .workers(8)
//!     .policy(Pace::new().target(Duration::from_millis(250)))
//!     .consume(orders, |order| async move { store(order).await })
//!     .await?;
//! # assert_eq!(report.counts().handled(), 100);
//! # Ok(()) }
//! ```
//!
//! Or push into it:
//!
//! ```
//! # use std::time::Duration;
//! use pushpace::{Buffer, policy::Shed};
//!
//! # #[derive(Debug)] struct Click;
//! # async fn count(_click: Click) {}
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let click = Click;
//! let (tx, rx) = Buffer::builder("clicks")
//!     .workers(8)
//!     .capacity(1024)
//!     .policy(Shed::new(Duration::from_millis(250)))
//!     .on_discard(|click: Click, reason| eprintln!("{click:?}: {reason}"))
//!     .build()?;
//! let monitor = tx.monitor();
//! let consumer = tokio::spawn(rx.run(|click| async move { count(click).await }));
//! tx.send(click).await?;
//! println!("{}", monitor.snapshot());
//! drop(tx);
//! let report = consumer.await??;
//! # assert_eq!(report.counts().handled(), 1);
//! # Ok(()) }
//! ```
//!
//! # Terms
//!
//! ```text
//! origin ──upstream wait──> admitted ──queue wait──> started ──service──> finished
//!                           └────────────────── system time ─────────────────┘
//! └────────────────────────────── end-to-end time ───────────────────────────┘
//! ```
//!
//! *Workers* is how many items may run at once, and *capacity* how many may wait. A [`Target`]
//! bounds a quantile of system time. Delaying a sender moves waiting upstream and does not remove
//! it: only shedding or more workers cut end-to-end time.
//!
//! # Promises
//!
//! 1. Every item has exactly one fate: handled, returned to its sender, handed back by a shutdown,
//!    or given to the discard hook. The [`Counts`] of every snapshot add up, with each retry
//!    counted as another offer.
//! 2. The bound holds, whatever a policy answers and however many senders there are.
//! 3. Nobody hangs. Closing, dropping and panicking wake every waiter, and a future that is no
//!    longer polled holds up others for 5 ms at most.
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
//! | `tracing` | An event for each change of [`Health`](forecast::Health) |
//! | `record` | Recording of live traffic to a trace file |
//! | `serde` | `Config`: settings from a file or the environment |
//! | `tower` | A tower `Layer` |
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
mod export;
mod handler_error;
mod puller;
mod rate_limit;
mod runtime;
mod sealed;
mod span;
mod target;
mod time;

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
pub use engine::{Counts, DiscardReason, Failure, GivenUp, Outcome, Refusal, Retry, Snapshot};
#[cfg(feature = "record")]
pub use export::record;
pub use handler_error::HandlerError;
pub use rate_limit::RateLimit;
#[cfg(feature = "tower")]
pub use runtime::tower;
pub use runtime::{Asker, Results, Unanswered};
pub use runtime::{
    BatchOutput, Batches, Buffer, Builder, Controller, Error, ErrorKind, Flow, FlowChange, Guard,
    HandlerOutput, Moment, Monitor, PerItem, Permit, Receiver, Report, SendError, Sender,
    SenderSink, Sent, Shutdown, Slot, attempt, pipe, pull,
};
pub use target::Target;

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
        policies: "../docs/policies.md",
        recipes: "../docs/recipes.md",
        tutorial: "../docs/tutorial.md",
    }
}
