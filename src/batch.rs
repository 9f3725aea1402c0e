//! How items are gathered into batches, and what has been learnt about them.

use std::fmt::{self, Display};
use std::time::Duration;

use crate::ConfigError;
use crate::time::{duration, nearest};

/// How items are gathered for a handler that takes many in one call. Give it to `batches` on a
/// [`Builder`](crate::Builder::batches), a [`Receiver`](crate::Receiver::batches) or a
/// [`Consumer`](crate::pull::Consumer::batches).
///
/// A batch takes one worker. A free worker takes the items that are there, and waits for no more
/// unless it is told to [`linger`](Self::linger) or [`fill`](Self::fill).
///
/// ```
/// # use std::time::Duration;
/// # use tokio::time::sleep;
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::{Batch, Buffer, policy::Pace};
///
/// // A call takes 20 ms, and 1 ms more for each row.
/// let insert = |rows: Vec<u32>| sleep(Duration::from_millis(20 + rows.len() as u64));
/// let report = Buffer::builder("rows")
///     .policy(Pace::new().target(Duration::from_millis(250)))
///     .batches(Batch::up_to(1000))
///     .consume(futures::stream::iter(0..5000), insert)
///     .await?;
/// // More than 230 rows would miss the target.
/// assert!((150..=230).contains(&report.snapshot().batches().unwrap().size()));
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Batch {
    pub(crate) cap: usize,
    pub(crate) is_tuned: bool,
    pub(crate) linger: Option<Duration>,
    pub(crate) fills: bool,
    pub(crate) weight_limit: Option<u64>,
}

impl Batch {
    /// Chooses the size, from 1 to `cap`, by timing the calls.
    ///
    /// For a pull consumer, or items with an [`origin`](crate::Builder::origin), a target bounds the
    /// time from publishing, and the size is the smallest that is about as cheap for each item as
    /// any. Elsewhere it is the largest that holds the target. It stays below a size past which
    /// each item takes more time, and falls if batches fail or time out. Now and then one batch is
    /// made smaller or larger, to check that the choice is still right.
    pub const fn up_to(cap: usize) -> Self {
        Self { cap, is_tuned: true, linger: None, fills: false, weight_limit: None }
    }

    /// Takes at most `size` items, however long the calls take.
    pub const fn fixed(size: usize) -> Self {
        Self { is_tuned: false, ..Self::up_to(size) }
    }

    /// A batch that is not full waits for more, until its oldest item has waited this long.
    pub const fn linger(self, linger: Duration) -> Self {
        Self { linger: Some(linger), ..self }
    }

    /// A batch that is not full waits as long as the buffer's target allows, for stores that want
    /// few calls. The buffer must have a target. With [`linger`](Self::linger) too, the shorter
    /// wait applies.
    pub const fn fill(self) -> Self {
        Self { fills: true, ..self }
    }

    /// The most that a batch may weigh. The buffer must have a [`weight`](crate::Builder::weight),
    /// and with it a [`weight_capacity`](crate::Builder::weight_capacity). An item that is heavier
    /// than this goes alone.
    pub const fn weight_limit(self, limit: usize) -> Self {
        Self { weight_limit: Some(limit as u64), ..self }
    }

    pub(crate) fn cap(&self) -> usize {
        self.cap
    }

    pub(crate) fn max_weight(&self) -> u64 {
        self.weight_limit.unwrap_or(u64::MAX)
    }

    pub(crate) fn validate(&self, has_target: bool, has_weights: bool) -> Result<(), ConfigError> {
        let unset = |name, valid| Err(ConfigError::new(name, format_args!("unset"), valid));
        if self.cap == 0 {
            return Err(ConfigError::new("batch size", 0, "at least 1"));
        }
        if self.weight_limit == Some(0) {
            return Err(ConfigError::new("weight_limit", 0, "at least 1"));
        }
        if self.weight_limit.is_some() && !has_weights {
            return unset("weight", "set when a batch has a `weight_limit`");
        }
        if self.fills && !has_target {
            return unset("target", "set when a batch is to `fill`");
        }
        Ok(())
    }
}

/// The time of a call for `n` items, in nanoseconds: `fixed + each·n + extra·bend(n)`.
///
/// No coefficient is negative, so throughput has one peak at most.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Cost {
    pub(crate) fixed: f64,
    pub(crate) each: f64,
    pub(crate) extra: f64,
    pub(crate) bend: Bend,
}

/// How the cost of each item grows with the size of its batch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Bend {
    /// Steadily, as with contention for locks.
    #[default]
    Square,
    /// Only for the items past this many, as when a sort spills to disk.
    Knee(f64),
}

impl Bend {
    pub(crate) fn of(self, items: f64) -> f64 {
        match self {
            Self::Square => items * items,
            Self::Knee(knee) => (items - knee).max(0.0),
        }
    }
}

impl Cost {
    pub(crate) fn of(&self, items: f64) -> f64 {
        self.fixed + self.each * items + self.extra * self.bend.of(items)
    }

    /// Past the sizes that have been timed, up to `reach`, the curve may bend upwards.
    pub(crate) fn cautious(&self, items: usize, reach: f64) -> f64 {
        let beyond = (items as f64 / reach).max(1.0);
        self.fixed + (self.of(items as f64) - self.fixed) * beyond.sqrt()
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        let Self { fixed, each, extra, bend } = self;
        Self { fixed: fixed * factor, each: each * factor, extra: extra * factor, bend }
    }

    /// The size with the highest throughput, unless larger is always better.
    pub(crate) fn peak(&self) -> Option<f64> {
        match self.bend {
            Bend::Square => (self.extra > 0.0).then(|| (self.fixed / self.extra).sqrt().max(1.0)),
            Bend::Knee(knee) => (self.extra * knee > self.fixed).then_some(knee),
        }
    }
}

/// The sizes of a buffer's batches, why each left for its handler, and how long a call takes. It
/// comes from [`Snapshot::batches`](crate::Snapshot::batches).
#[derive(Clone, Debug, PartialEq)]
pub struct BatchStats {
    pub(crate) size: usize,
    pub(crate) items: u64,
    pub(crate) largest: usize,
    /// Batches that left full, after waiting, for an idle worker, and at shutdown.
    pub(crate) departures: [u64; 4],
    pub(crate) cost: Option<Cost>,
    pub(crate) peak: Option<usize>,
}

impl BatchStats {
    /// The most items that a batch takes at present.
    pub fn size(&self) -> usize {
        self.size
    }

    /// How many batches have started. The halves of a failed batch are not counted.
    pub fn batches(&self) -> u64 {
        self.departures.iter().sum()
    }

    /// How many items those batches held.
    pub fn items(&self) -> u64 {
        self.items
    }

    /// Items per batch so far, once a batch has started.
    pub fn mean_size(&self) -> Option<f64> {
        (self.items > 0).then(|| self.items as f64 / self.batches() as f64)
    }

    /// The most items that any batch has held.
    pub fn largest(&self) -> usize {
        self.largest
    }

    /// Batches that left because they had reached their size or weight.
    pub fn left_full(&self) -> u64 {
        self.departures[0]
    }

    /// Batches that left because they had waited as long as `linger` or `fill` allows.
    pub fn left_after_waiting(&self) -> u64 {
        self.departures[1]
    }

    /// Batches that left with what there was, because a worker was idle.
    pub fn left_idle(&self) -> u64 {
        self.departures[2]
    }

    /// Batches that left early because the buffer was closing.
    pub fn left_at_shutdown(&self) -> u64 {
        self.departures[3]
    }

    /// The expected time of a call for this many items, once a call has succeeded. With no items,
    /// it is the part that every call pays. Far from the sizes in use it is a guess.
    pub fn cost(&self, items: usize) -> Option<Duration> {
        self.cost.map(|cost| duration(nearest(cost.of(items as f64))))
    }

    /// The size past which each item costs more, if one has been found.
    pub fn peak(&self) -> Option<usize> {
        self.peak
    }
}

impl Display for BatchStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [full, time, idle, shutdown] = self.departures;
        write!(f, "up to {} items", self.size)?;
        if let (Some(whole), Some(fixed)) = (self.cost(self.size), self.cost(0)) {
            write!(f, " in {whole:.1?} ({fixed:.1?} fixed)")?;
        }
        if let Some(mean) = self.mean_size() {
            write!(f, ", mean {mean:.1}")?;
        }
        write!(f, "; left {full} full, {time} after waiting, {idle} idle, {shutdown} at shutdown")
    }
}
