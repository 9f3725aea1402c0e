//! Why a buffer is in its state, and what a probe should be told.

use std::fmt::{self, Display};

use super::Health;
use super::remark::Remark;
use crate::measure::{Figure, Span};
use crate::time::{Nanos, SECOND, duration};

/// A restart loses what is in memory, so a stall is given this long to end by itself.
const FATAL_STALL: Nanos = 60 * SECOND;
/// With this share of items failing, another replica can hardly do worse.
const UNREADY_FAILURES: f64 = 0.9;

/// A buffer's state, the reason for it, and the answers for liveness and readiness probes.
///
/// ```
/// let (tx, _rx) = pushpace::Buffer::builder::<u32>("jobs").build()?;
/// let diagnosis = tx.monitor().diagnosis();
/// assert!(diagnosis.is_live() && diagnosis.is_ready());
/// assert_eq!(diagnosis.to_string(), "warming up: too few items have finished to judge by");
/// # Ok::<(), pushpace::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Diagnosis {
    pub(super) cause: Cause,
    is_closed: bool,
    has_broken: bool,
    /// The item that is most stuck.
    worst: Option<Remark>,
}

impl Default for Diagnosis {
    fn default() -> Self {
        Self { cause: Cause::FewItems, is_closed: false, has_broken: false, worst: None }
    }
}

/// What was found, with the figures that show it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cause {
    FewItems,
    Spare,
    HighLoad { share: f64 },
    Filling { waiting: usize, room: usize },
    Overflowed,
    Late { share: f64, target: Nanos },
    WillBeLate { predicted: Nanos, target: Nanos },
    Stuck { time: Nanos, parked: usize },
    Braked { has_items: bool },
    GrowingLag { lag: Nanos },
    FlatOut,
    RateLimited { rate: f64 },
    SlowService { service: Nanos, target: Nanos },
    Throttled { rate: Option<f64> },
    PartlyHeldBack,
    Paused,
    Failures { share: f64, mostly_abandoned: bool },
    Outage { has_items: bool },
    SilentBroker { time: Nanos },
    Stall { kind: Stall, time: Nanos },
}

/// Why nothing moves. A hang cannot be told from a long job until a service time `is_measured`, and
/// it is `overdue_for` as long as a call has run on past its timeout.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stall {
    Hung { running: usize, is_measured: bool, overdue_for: Nanos },
    Abandoned { calls: u64 },
    HeldUp { failures: u64, waiting: u64 },
    Undelivered { backlog: u64 },
    NotReceived { waiting: usize },
}

impl Cause {
    pub(super) fn health(&self) -> Health {
        match self {
            Self::FewItems => Health::WarmingUp,
            Self::Spare => Health::Healthy,
            Self::HighLoad { .. } | Self::Filling { .. } | Self::Overflowed => {
                Health::NearSaturation
            }
            Self::Late { .. } | Self::WillBeLate { .. } => Health::Late,
            Self::Stuck { .. } => Health::Stuck,
            Self::GrowingLag { .. } => Health::FallingBehind,
            Self::FlatOut | Self::RateLimited { .. } => Health::Saturated,
            Self::SlowService { .. } => Health::TargetUnreachable,
            Self::Throttled { .. } | Self::PartlyHeldBack => Health::Throttled,
            Self::Paused => Health::Paused,
            Self::Failures { .. } | Self::Braked { .. } => Health::Failing,
            Self::Outage { .. } => Health::CircuitOpen,
            Self::SilentBroker { .. } => Health::SourceUnreachable,
            Self::Stall { .. } => Health::Stalled,
        }
    }
}

impl Diagnosis {
    pub(crate) fn of_buffer(self, is_closed: bool, has_broken: bool) -> Self {
        Self { is_closed, has_broken, ..self }
    }

    /// Names the item that is most stuck, unless all is well.
    pub(crate) fn naming(self, worst: Option<&impl Display>) -> Self {
        let worst = worst.filter(|_| self.health() != Health::Healthy);
        Self { worst: worst.map(|it| Remark::new(it.to_string())), ..self }
    }

    /// The state in one word.
    pub fn health(&self) -> Health {
        self.cause.health()
    }

    /// Why, in words for a person, with the item that is most [stuck](crate::Stuck) and its error.
    /// The wording may change between releases.
    pub fn reason(&self) -> String {
        match &self.worst {
            Some(worst) => format!("{}; {}", self.cause, worst.as_str()),
            None => self.cause.to_string(),
        }
    }

    /// False if restarting the process is likely to help: the buffer has ended with an error, or
    /// for a minute nothing has received its items, or all work has hung on past its timeout.
    ///
    /// Overload, failing handlers, a stuck message, calls that are long but within their timeout,
    /// and a broker or dependency that is down all leave it true.
    pub fn is_live(&self) -> bool {
        let is_stuck = match self.cause {
            Cause::Stall { kind: Stall::Hung { overdue_for, .. }, .. } => {
                overdue_for >= FATAL_STALL
            }
            Cause::Stall { kind: Stall::NotReceived { .. }, time } => time >= FATAL_STALL,
            _ => false,
        };
        !is_stuck && !self.has_broken
    }

    /// False if new work is better sent elsewhere: the buffer is closed, paused or stalled, its
    /// broker or dependency is down, or nine items in ten fail.
    ///
    /// Overload leaves it true, since taking one replica out would overload the others. It never
    /// waits for traffic to turn true again.
    pub fn is_ready(&self) -> bool {
        let is_working = match self.cause {
            Cause::Failures { share, .. } => share < UNREADY_FAILURES,
            // With no item to probe with, only new work can show that the outage is over.
            Cause::Outage { has_items } | Cause::Braked { has_items } => !has_items,
            Cause::Stall { kind: Stall::Hung { is_measured, .. }, .. } => !is_measured,
            Cause::Paused | Cause::SilentBroker { .. } | Cause::Stall { .. } => false,
            _ => true,
        };
        is_working && !self.is_closed
    }
}

/// The state and its reason, on one line.
impl Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let closed = match (self.has_broken, self.is_closed) {
            (true, _) => "closed by an error; ",
            (false, true) => "closed; ",
            (false, false) => "",
        };
        write!(f, "{closed}{}: {}", self.health(), self.reason())
    }
}

fn span(time: Nanos) -> Span {
    Span(Some(duration(time)))
}

impl Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::FewItems => f.write_str("too few items have finished to judge by"),
            Self::Spare => f.write_str("the workers keep up"),
            Self::HighLoad { share } => write!(f, "the load is {:.0}% of capacity", share * 100.0),
            Self::Filling { waiting, room } => write!(f, "{waiting} of {room} places are taken"),
            Self::Overflowed => f.write_str("items have just been lost for want of room or time"),
            Self::Late { share, target } => {
                write!(f, "{:.0}% of recent items took over {}", share * 100.0, span(target))
            }
            Self::WillBeLate { predicted, target } => write!(
                f,
                "a message published now would take {}, and the target is {}",
                span(predicted),
                span(target)
            ),
            Self::Stuck { time, parked } => {
                write!(f, "an item has been stuck for {}, and {parked} are parked", span(time))
            }
            Self::Braked { .. } => {
                f.write_str("so many items in a row were given up that the rest go slowly")
            }
            Self::GrowingLag { lag } => write!(
                f,
                "the age of arriving items has grown to {}, although workers are free",
                span(lag)
            ),
            Self::FlatOut => f.write_str("the workers are all busy, and more is on offer"),
            Self::RateLimited { rate } => {
                write!(f, "more is on offer than the rate limit of {}/s", Figure(Some(rate)))
            }
            Self::SlowService { service, target } => {
                write!(
                    f,
                    "service alone takes {}, and the target is {}",
                    span(service),
                    span(target)
                )
            }
            Self::Throttled { rate: None } => f.write_str("the dependency refuses calls"),
            Self::Throttled { rate } => {
                write!(f, "the dependency refuses calls, so they start at {}/s", Figure(rate))
            }
            Self::PartlyHeldBack => {
                f.write_str("starts are held back for some tenants, or after an outage")
            }
            Self::Paused => f.write_str("nothing starts until the controller resumes it"),
            Self::Failures { share, mostly_abandoned } => {
                let fate =
                    if mostly_abandoned { "were abandoned by their callers" } else { "failed" };
                write!(f, "{:.0}% of recent items {fate}", share * 100.0)
            }
            Self::Outage { .. } => f.write_str("the dependency is down, so only probes start"),
            Self::SilentBroker { time } => {
                write!(f, "calls to the source have failed or hung for {}", span(time))
            }
            Self::Stall { kind, time } => {
                write!(f, "nothing has succeeded for {}: {kind}", span(time))
            }
        }
    }
}

impl Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hung { running, .. } => write!(f, "{running} in service, and none returns"),
            Self::Abandoned { calls } => write!(f, "{calls} calls were abandoned by their callers"),
            Self::HeldUp { failures, waiting } => write!(
                f,
                "{waiting} wait behind an item that is being retried, after {failures} failures"
            ),
            Self::Undelivered { backlog } => {
                write!(f, "{backlog} wait at the broker, and none comes")
            }
            Self::NotReceived { waiting } => write!(f, "{waiting} wait, and nothing receives them"),
        }
    }
}
