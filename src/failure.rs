//! How a handler's call failed, whole, as the workers report it.

use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use crate::HandlerError;
use crate::engine::{Outcome, Symptom, Why};
use crate::error_chain::with_causes;
use crate::handler_error::Class;
use crate::time::nanos;

/// A handler returned an error, panicked or timed out.
#[derive(Debug)]
pub struct Failure(Kind);

#[derive(Debug)]
enum Kind {
    Error(HandlerError),
    Panic(String),
    Timeout(Duration),
    /// The failure of each item of a batch, of which there is at least one. Users see only those.
    ByItem(Vec<Option<Arc<Failure>>>),
}

impl Failure {
    pub(crate) fn error(error: HandlerError) -> Self {
        Self(Kind::Error(error))
    }

    pub(crate) fn panic(message: impl Into<String>) -> Self {
        Self(Kind::Panic(message.into()))
    }

    pub(crate) fn timeout(limit: Duration) -> Self {
        Self(Kind::Timeout(limit))
    }

    /// `None` if every item went well.
    pub(crate) fn by_item(failures: Vec<Option<Arc<Failure>>>) -> Option<Self> {
        failures.iter().any(Option::is_some).then_some(Self(Kind::ByItem(failures)))
    }

    /// What the core is told of each item, if the handler told them apart.
    pub(crate) fn symptoms(&self) -> Option<Vec<Option<Symptom>>> {
        let Kind::ByItem(failures) = &self.0 else { return None };
        Some(failures.iter().map(|failure| failure.as_deref().map(Self::symptom)).collect())
    }

    pub(crate) fn of_item(this: &Arc<Self>, place: usize) -> Option<&Arc<Self>> {
        match &this.0 {
            Kind::ByItem(failures) => failures.get(place)?.as_ref(),
            _ => Some(this),
        }
    }

    /// The failures to tell the user of, each with the place of an item that it concerns.
    pub(crate) fn each(this: &Arc<Self>) -> impl Iterator<Item = (usize, &Arc<Self>)> {
        let places = match &this.0 {
            Kind::ByItem(failures) => 0..failures.len(),
            _ => this.symptom().row.map_or(0..1, |row| row..row.saturating_add(1)),
        };
        places.filter_map(|place| Some((place, Self::of_item(this, place)?)))
    }

    /// What an item is given up with: its last failure, or else the reason why it had no chance.
    pub(crate) fn of_giving_up(last: Option<&Arc<Self>>, why: Why) -> Arc<Self> {
        last.cloned().unwrap_or_else(|| {
            Arc::new(Self::error(HandlerError::from(match why {
                Why::Overflow => "its key or tenant was failing, and too many items were parked",
                Why::Failed | Why::Told => "it was given up unhandled, on request",
            })))
        })
    }

    pub(crate) fn symptom(&self) -> Symptom {
        let (class, retry_after, row) = match &self.0 {
            Kind::Error(error) => (error.class, error.retry_after, error.row),
            _ => (Class::Unknown, None, None),
        };
        Symptom { outcome: self.outcome(), class, retry_after: retry_after.map(nanos), row }
    }

    /// Whether the handler returned an error, panicked or timed out.
    pub fn outcome(&self) -> Outcome {
        match self.0 {
            Kind::Error(_) | Kind::ByItem(_) => Outcome::Failed,
            Kind::Panic(_) => Outcome::Panicked,
            Kind::Timeout(_) => Outcome::TimedOut,
        }
    }

    /// The error that the handler returned, for downcasting.
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        match &self.0 {
            Kind::Error(error) => Some(error.get_ref()),
            Kind::Panic(_) | Kind::Timeout(_) | Kind::ByItem(_) => None,
        }
    }

    /// Whether it tells which items of a batch have failed.
    pub(crate) fn names_items(&self) -> bool {
        matches!(self.0, Kind::ByItem(_)) || self.symptom().row.is_some()
    }

    /// The error and each of its causes, in one line.
    pub(crate) fn reason(&self) -> String {
        self.get_ref().map_or_else(|| self.to_string(), |error| with_causes(error))
    }
}

/// With `{:#}`, an error is followed by its causes.
impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Error(_) if f.alternate() => write!(f, "a handler failed: {}", self.reason()),
            Kind::Error(error) => write!(f, "a handler failed: {}", error.get_ref()),
            Kind::ByItem(_) => f.write_str("a handler failed some items of its batch"),
            Kind::Panic(message) => write!(f, "a handler panicked: {message}"),
            Kind::Timeout(limit) => write!(f, "a handler ran for more than {limit:?}"),
        }
    }
}

impl StdError for Failure {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.get_ref()?.source()
    }
}

/// An item that has failed and will not run again. See [`Builder::on_give_up`](crate::Builder::on_give_up).
#[derive(Debug)]
pub struct GivenUp<T> {
    pub(crate) item: Option<T>,
    pub(crate) failure: Arc<Failure>,
    pub(crate) attempts: u32,
}

impl<T> GivenUp<T> {
    /// The item. The handler has consumed the original, so this is `None` unless there was a copy:
    /// from [`Builder::retry`](crate::Builder::retry), or from a source that
    /// [copies](crate::pull::Source::copy) its messages.
    pub fn item(&self) -> Option<&T> {
        self.item.as_ref()
    }

    /// Takes that item.
    pub fn into_item(self) -> Option<T> {
        self.item
    }

    /// The last failure.
    pub fn failure(&self) -> &Failure {
        &self.failure
    }

    /// The attempts that it has spent, the last included.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }
}
