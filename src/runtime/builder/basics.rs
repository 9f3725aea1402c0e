//! The settings of any buffer: its size, its policy and target, and what it reports.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Builder;
use crate::policy::{Policy, Pushback};
use crate::{DiscardReason, Discipline, Target};

impl<T> Builder<T> {
    /// How many items may run at once, from 1 (the default) to a million.
    pub fn workers(mut self, workers: usize) -> Self {
        (self.settings.workers, self.settings.min_workers) = (workers, None);
        self
    }

    /// Exports only the core metrics, about a quarter of the series, and solves no forecast for
    /// them. It is for a process with hundreds of buffers.
    pub fn core_metrics_only(mut self) -> Self {
        self.settings.core_metrics_only = true;
        self
    }

    /// Chooses the workers within a range: the fewest that serve the load within the target, and
    /// never so many that they slow each other down. See [`Scaling`](crate::policy::Scaling).
    /// It takes the place of [`workers`](Self::workers).
    pub fn auto_workers(mut self, workers: RangeInclusive<usize>) -> Self {
        self.settings.min_workers = Some(*workers.start());
        self.settings.workers = *workers.end();
        self
    }

    /// How many items may wait for a worker; 1,024 by default. With zero, an item enters only for
    /// a free worker. Nothing is allocated up front.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.settings.capacity = capacity;
        self
    }

    /// What to do when there is too much. The default is [`Block`](crate::policy::Block).
    pub fn policy(mut self, policy: impl Policy) -> Self {
        self.policy = Some(Box::new(policy));
        self
    }

    /// The latency target. It replaces any target that the policy was given.
    ///
    /// A stream's consumer with no policy named holds it by [`Pace`](crate::policy::Pace).
    /// [`Shed`](crate::policy::Shed), [batches](crate::Batch::up_to), pull consumers and automatic
    /// workers steer by it too. Senders under any other policy are not held back for it, and it then
    /// serves to judge the buffer's health and the workers that it needs.
    pub fn target(mut self, target: impl Into<Target>) -> Self {
        self.settings.target = Some(target.into());
        self
    }

    /// Discards an item that has waited this long for a worker, even while every worker hangs.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, DiscardReason};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").max_wait(Duration::from_secs(1)).build()?;
    /// tx.send(1_u32).await?;
    /// sleep(Duration::from_secs(2)).await;
    /// assert!(rx.try_recv().is_none());
    /// assert_eq!(tx.monitor().snapshot().counts().discarded_for(DiscardReason::MaxWait), 1);
    /// # Ok(()) }
    /// ```
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.settings.max_wait = Some(max_wait);
        self
    }

    /// Asks senders to pause after each admission, by this rule.
    ///
    /// ```
    /// # use std::time::Duration;
    /// use pushpace::{Buffer, policy::Pushback};
    ///
    /// let pause = Duration::from_millis(10);
    /// let (tx, _rx) = Buffer::builder("jobs").pushback(Pushback::fixed(pause)).build()?;
    /// assert_eq!(tx.try_send(1_u32)?.pushback(), pause);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pushback(mut self, rule: Pushback) -> Self {
        self.settings.pushback = Some(rule);
        self
    }

    /// The order of service. The default is first in, first out.
    ///
    /// ```
    /// use pushpace::{Buffer, Discipline};
    ///
    /// let (tx, rx) = Buffer::builder("jobs").discipline(Discipline::Lifo).build()?;
    /// tx.try_send(1_u32)?;
    /// tx.try_send(2)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&2));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn discipline(mut self, discipline: Discipline) -> Self {
        self.settings.discipline = discipline;
        self
    }

    /// A starting estimate of the mean service time, for use until items have been measured.
    pub fn expected_service_time(mut self, service_time: Duration) -> Self {
        self.settings.expected_service_time = Some(service_time);
        self
    }

    /// Receives every item that is neither handled nor returned to its sender. Without this hook,
    /// such items are counted and dropped.
    ///
    /// The hook runs outside the buffer's lock, on whichever task caused the discard, and may use
    /// the buffer. A [pull consumer](crate::pull) leaves out the messages that go back to their
    /// broker.
    ///
    /// ```
    /// use pushpace::{Buffer, DiscardReason};
    ///
    /// let (log, discarded) = std::sync::mpsc::channel();
    /// let (tx, rx) = Buffer::builder("jobs")
    ///     .on_discard(move |job: u32, reason| log.send((job, reason)).unwrap())
    ///     .build()?;
    /// tx.try_send(1)?;
    /// drop(rx);
    /// assert_eq!(discarded.try_recv()?, (1, DiscardReason::Closed));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_discard(mut self, hook: impl Fn(T, DiscardReason) + Send + Sync + 'static) -> Self {
        self.hooks.on_discard = Some(Box::new(hook));
        self
    }

    /// Runs each handler in the `tracing` span that its item was sent in, retries included. An item
    /// that was sent in no span, or came from a broker, runs in the span of the consumer's `run`.
    /// A message with a W3C `traceparent` gets a span below that, `message`, with the fields
    /// `trace_id` and `parent_id`. [`span_parent`](Self::span_parent) joins it to OpenTelemetry.
    ///
    /// A batch runs in a new span, `batch`, which follows from the spans of its items. A loop of
    /// your own gets the same from [`Slot::in_span`](crate::Slot::in_span). An item keeps its span open
    /// until it leaves the buffer.
    ///
    /// ```
    /// # let _guard = tracing::subscriber::set_default(tracing_subscriber::registry());
    /// let (tx, rx) = pushpace::Buffer::builder("orders").spans().build()?;
    /// let request = tracing::info_span!("request");
    /// request.in_scope(|| tx.try_send(7))?;
    /// assert_eq!(rx.try_recv().unwrap().in_span(tracing::Span::current).id(), request.id());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "tracing")]
    pub fn spans(mut self) -> Self {
        self.settings.spans = true;
        self
    }

    /// Records each item's arrival and service time.
    #[cfg(feature = "record")]
    pub fn record(mut self, recorder: &crate::record::Recorder) -> Self {
        self.trace_hook = Some(recorder.tap());
        self
    }
}
