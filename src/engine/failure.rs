//! How a handler's call ended, whole, as the workers report it.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use super::Outcome;
use crate::HandlerError;
use crate::error_chain::with_causes;
use crate::handler_error::Class;

pub(crate) enum Ending<T> {
    /// There is nothing to tell but the outcome.
    Plain(Outcome),
    Failed(Box<Failed<T>>),
}

/// Dropping this runs user code, so the engine passes it on.
pub(crate) struct Failed<T> {
    pub(crate) failure: Arc<Failure>,
    /// The call's items again, as far as they could be copied before the handler took them.
    pub(crate) copies: Vec<Option<T>>,
}

impl<T> Ending<T> {
    pub(crate) const OK: Self = Self::Plain(Outcome::Ok);
    pub(crate) const ABANDONED: Self = Self::Plain(Outcome::Abandoned);
}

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

    pub(super) fn is_by_item(&self) -> bool {
        matches!(self.0, Kind::ByItem(_))
    }

    pub(super) fn of_item(this: &Arc<Self>, place: usize) -> Option<&Arc<Self>> {
        match &this.0 {
            Kind::ByItem(failures) => failures.get(place)?.as_ref(),
            _ => Some(this),
        }
    }

    /// The failures to tell the user of.
    pub(crate) fn each(this: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        let count = if let Kind::ByItem(failures) = &this.0 { failures.len() } else { 1 };
        (0..count).filter_map(|place| Self::of_item(this, place))
    }

    /// The failure that speaks for the dependency. If some items went well, only a refusal does.
    pub(super) fn of_whole_call(&self) -> Option<&Self> {
        let Kind::ByItem(failures) = &self.0 else { return Some(self) };
        let of_class = |class| failures.iter().flatten().find(|it| it.class().0 == class);
        let have_all_failed = failures.iter().all(Option::is_some);
        let of_all = of_class(Class::Unavailable).or(failures.iter().flatten().next());
        of_class(Class::Throttled).or(of_all.filter(|_| have_all_failed)).map(|it| &**it)
    }

    pub(super) fn class(&self) -> (Class, Option<Duration>) {
        match &self.0 {
            Kind::Error(error) => error.classify(),
            _ => (Class::Unknown, None),
        }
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
}

impl Failure {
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

    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> GivenUp<U> {
        GivenUp { item: self.item.map(change), failure: self.failure, attempts: self.attempts }
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> String {
    let literal = payload.downcast_ref::<&str>().copied();
    let text = literal.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    text.unwrap_or("no message").to_owned()
}
