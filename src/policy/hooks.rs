//! The contract between a policy and the engine.

use super::{
    Admission, Admitted, Configuring, Context, Finished, Offered, Start, Starting, Ticked,
};
use crate::{ConfigError, Target};

/// Decides what a buffer does when there is too much.
///
/// A policy answers two questions, [`on_offer`](Self::on_offer) and [`on_start`](Self::on_start),
/// and from any hook sets controls on its [`Context`] which the buffer then enforces: a limit on
/// the items inside, a spacing between admissions, a maximum wait, the order of service and the
/// number of workers. With the default hooks it behaves as [`Block`](super::Block).
///
/// **Hooks run under the buffer's lock**, unlike all other user code. Keep them short, and never
/// touch the same buffer from one: that deadlocks.
///
/// No answer can break the buffer's bound or lose count of an item. If a hook panics, the policy
/// is never called again, and the buffer closes, drains and ends with an error.
///
/// ```
/// use std::time::Duration;
/// use pushpace::policy::{Context, Finished, Policy};
///
/// /// Additive increase, multiplicative decrease of the items inside.
/// struct Aimd {
///     limit: f64,
/// }
///
/// impl Policy for Aimd {
///     fn name(&self) -> &str {
///         "aimd"
///     }
///
///     fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
///         let late = cx.system_time() > Duration::from_millis(250);
///         let next = if late { self.limit * 0.9 } else { self.limit + 1.0 };
///         self.limit = next.clamp(cx.workers() as f64, 1000.0);
///         cx.set_limit(Some(self.limit as usize));
///     }
/// }
///
/// let (tx, _rx) = pushpace::Buffer::builder::<u32>("jobs").policy(Aimd { limit: 20.0 }).build()?;
/// assert_eq!(tx.monitor().snapshot().policy(), "aimd");
/// # Ok::<(), pushpace::ConfigError>(())
/// ```
///
/// To test a policy, give it to the simulator (feature `sim`), which runs the same engine:
///
/// ```
/// use std::time::Duration;
/// use pushpace::policy::{Context, Policy, Start, Starting};
/// use pushpace::sim::{Law, Phase, Simulation, Workload};
///
/// /// Skips what has waited for more than five service times.
/// struct Impatient;
///
/// impl Policy for Impatient {
///     fn name(&self) -> &str {
///         "impatient"
///     }
///
///     fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
///         match cx.load().mean_service_time() {
///             Some(service) if cx.queue_wait() > 5 * service => Start::discard(),
///             _ => Start::run(),
///         }
///     }
/// }
///
/// let ms = Duration::from_millis;
/// let overload = Workload::new([Phase::new(1000, Law::constant(ms(5)), Law::constant(ms(10)))]);
/// let simulation = Simulation::new(pushpace::Buffer::builder("test").policy(Impatient));
/// assert_eq!(simulation.run(overload.jobs(1)).unwrap().system_times().max(), Some(ms(60)));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a pushpace policy",
    note = "make one with its `new`, as in `Block::new()` or `Shed::new(target)`; a `Pushback` and a `Discipline` have settings of their own on the builder"
)]
pub trait Policy: Send + 'static {
    /// A short name for snapshots and metrics. It is read once, when the buffer is built.
    fn name(&self) -> &str;

    /// The target that the buffer starts with, unless its builder sets one. Hooks should read
    /// [`Context::target`], which follows later changes.
    fn initial_target(&self) -> Option<Target> {
        None
    }

    /// Whether [`on_finish`](Self::on_finish) may be shown only a random sample of the items when
    /// more than 100,000 a second pass. A few dozen items in a row may then be shown the same time.
    fn accepts_sampling(&self) -> bool {
        false
    }

    /// False saves three calls for each item: [`on_offer`](Self::on_offer) is then asked only about
    /// an item that finds no room, and [`on_admit`](Self::on_admit) and [`on_start`](Self::on_start)
    /// never. It is read once.
    fn watches_items(&self) -> bool {
        true
    }

    /// Whether [`on_start`](Self::on_start) discards items for having waited. It is then not asked
    /// about a pull consumer's messages, whose backlog is safe at their broker. It is read once.
    fn sheds_by_wait(&self) -> bool {
        false
    }

    /// The buffer is being built, or its capacity, workers or target are being changed.
    ///
    /// # Errors
    ///
    /// An error refuses the build or the change.
    fn on_configure(&mut self, _cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        Ok(())
    }

    /// An item is offered. A sender that then has to wait is not asked about again.
    fn on_offer(&mut self, _cx: &mut Context<'_, Offered>) -> Admission {
        Admission::admit()
    }

    /// An item has been admitted, and the context counts it.
    fn on_admit(&mut self, _cx: &mut Context<'_, Admitted>) {}

    /// An item has left the queue for a worker, and the context does not count it.
    fn on_start(&mut self, _cx: &mut Context<'_, Starting>) -> Start {
        Start::run()
    }

    /// An item has left service. At high rates it is shown up to a millisecond later. Abandoned items
    /// are not shown, as they give no sample.
    fn on_finish(&mut self, _cx: &mut Context<'_, Finished>) {}

    /// Time has passed: every 100 ms in a busy buffer, at least once a second in a slow one, and
    /// not at all after a minute of idleness. A long, sparse simulation has fewer.
    fn on_tick(&mut self, _cx: &mut Context<'_, Ticked>) {}
}

impl<P: Policy + ?Sized> Policy for Box<P> {
    fn name(&self) -> &str {
        (**self).name()
    }

    fn initial_target(&self) -> Option<Target> {
        (**self).initial_target()
    }

    fn accepts_sampling(&self) -> bool {
        (**self).accepts_sampling()
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        (**self).on_configure(cx)
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        (**self).on_offer(cx)
    }

    fn on_admit(&mut self, cx: &mut Context<'_, Admitted>) {
        (**self).on_admit(cx);
    }

    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        (**self).on_start(cx)
    }

    fn on_finish(&mut self, cx: &mut Context<'_, Finished>) {
        (**self).on_finish(cx);
    }

    fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
        (**self).on_tick(cx);
    }

    fn watches_items(&self) -> bool {
        (**self).watches_items()
    }

    fn sheds_by_wait(&self) -> bool {
        (**self).sheds_by_wait()
    }
}
