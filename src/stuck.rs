//! An item that holds up others, as an operator sees it.

use std::error::Error;
use std::fmt::{self, Display, Write};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Finding, Obstacle, Ticket};
use crate::measure::Span;
use crate::time::duration;

/// The most characters kept of a name, a position or an error.
const LONGEST_TEXT: usize = 1000;

/// An item that is stuck, or the oldest item of a tenant that is held back. It comes from
/// [`Monitor::stuck`](crate::Monitor::stuck), and holds nothing of the item but the names that the
/// program has given it. Each text is cut at 1,000 characters.
///
/// It prints on one line, with any control characters escaped.
#[derive(Clone, Debug)]
pub struct Stuck {
    pub(crate) id: StuckId,
    pub(crate) finding: Finding,
    pub(crate) position: Option<Arc<str>>,
    pub(crate) key: Option<Arc<str>>,
    pub(crate) tenant: Option<Arc<str>>,
    pub(crate) last_error: Option<Arc<str>>,
}

impl Stuck {
    /// Its name for the [controller's actions](crate::Controller::give_up).
    pub fn id(&self) -> StuckId {
        self.id
    }

    /// Why it does not move.
    pub fn obstacle(&self) -> Obstacle {
        self.finding.obstacle
    }

    /// Where it is at its broker, such as `orders/3@1042`.
    pub fn position(&self) -> Option<&str> {
        self.position.as_deref()
    }

    /// Its key, under [`named_key`](crate::Builder::named_key).
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// Its tenant, under [`named_tenant`](crate::Builder::named_tenant).
    pub fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// The time since it was published, or sent.
    pub fn age(&self) -> Duration {
        duration(self.finding.age)
    }

    /// The time since it first failed, or else since its call or its wait began.
    pub fn stuck_for(&self) -> Duration {
        duration(self.finding.stuck_for)
    }

    /// How many of its calls have failed, whether or not they count against it.
    pub fn attempts(&self) -> u32 {
        self.finding.attempts
    }

    /// The error of its last call that failed, with its causes.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// How long until it may run; zero if it only waits for its turn. `None` if it is running, or
    /// waits for something other than time.
    pub fn next_try(&self) -> Option<Duration> {
        self.finding.next_try.map(duration)
    }

    /// How long until its call is dropped, if it is running and has a timeout.
    pub fn times_out_in(&self) -> Option<Duration> {
        self.finding.times_out_in.map(duration)
    }

    /// How many items of its key, or of its tenant, wait behind it here. More may wait at the broker.
    pub fn behind(&self) -> usize {
        self.finding.behind
    }
}

/// Cuts a text of the user's to what a [`Stuck`] keeps.
pub(crate) fn clipped(text: &str) -> Arc<str> {
    text.char_indices().nth(LONGEST_TEXT).map_or(text, |(end, _)| &text[..end]).into()
}

/// A text of the user's that can neither break a line nor steer a terminal.
struct Plain<'a>(&'a str);

impl Display for Plain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|it| match it {
            '"' | '\'' | '\\' => f.write_char(it),
            _ => write!(f, "{}", it.escape_debug()),
        })
    }
}

impl Display for Stuck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Plain(self.position().unwrap_or("an item")))?;
        self.key().iter().try_for_each(|key| write!(f, " of key {key:?}"))?;
        self.tenant().iter().try_for_each(|tenant| write!(f, " of tenant {tenant:?}"))?;
        let state = match self.obstacle() {
            Obstacle::Slow => "has run",
            Obstacle::Failing => "has been failing",
            Obstacle::Held => "has been held",
            Obstacle::TenantHeldBack => "has waited for its tenant",
            Obstacle::TenantPaused => "has waited for its paused tenant",
        };
        write!(
            f,
            " {state} for {}, with {} behind it",
            Span(Some(self.stuck_for())),
            self.behind()
        )?;
        match self.last_error() {
            Some(error) => write!(f, "; attempt {}: {}", self.attempts().max(1), Plain(error)),
            None => Ok(()),
        }
    }
}

/// Names one item of one buffer, as text too. It names no other once the item has left, nor in
/// another replica or after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StuckId {
    /// Drawn at random for each buffer.
    pub(crate) buffer: u32,
    pub(crate) ticket: Ticket,
}

impl Display for StuckId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{}-{}", self.buffer, self.ticket.serial, self.ticket.token)
    }
}

impl FromStr for StuckId {
    type Err = ActionError;

    fn from_str(text: &str) -> Result<Self, ActionError> {
        let parse = || {
            let (buffer, ticket) = text.split_once('-')?;
            let (serial, token) = ticket.split_once('-')?;
            let ticket = Ticket { serial: serial.parse().ok()?, token: token.parse().ok()? };
            Some(Self { buffer: u32::from_str_radix(buffer, 16).ok()?, ticket })
        };
        parse().ok_or(ActionError::NotAnId)
    }
}

/// Why the controller did nothing about an item or a tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ActionError {
    /// The text is no [`StuckId`].
    NotAnId,
    /// The item has left, or is another buffer's.
    NotInside,
    /// The item is not waiting for a retry.
    NotResting,
    /// The source has no place for dead letters, or the items are requests with callers.
    NoPlace,
    /// The buffer has no [`named_tenant`](crate::Builder::named_tenant).
    NoNamedTenants,
}

impl Display for ActionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotAnId => "that is no id from the list of what is stuck",
            Self::NotInside => "the item has left, or belongs to another buffer or replica",
            Self::NotResting => "the item is not waiting for a retry",
            Self::NoPlace => "there is no place for what is given up, such as dead letters",
            Self::NoNamedTenants => "the buffer's tenants have no names: use `named_tenant`",
        })
    }
}

impl Error for ActionError {}
