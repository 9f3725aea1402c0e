//! Which dead letters to replay or count.

use std::time::{SystemTime, UNIX_EPOCH};

use super::letter::DeadLetter;

/// Which dead letters to replay or count: the argument of a source's `replay` and
/// `count_dead_letters`, such as [`MemorySource::replay`](crate::pull::MemorySource::replay).
///
/// A replay is a consumer like any other, with its own workers, rate limit and retries. It ends by
/// itself, at the letters that were there when it began. One that fails again goes back among the
/// dead letters, and those that do not match stay there. After a crash, run it again.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use pushpace::pull::{MemorySource, Replay};
/// use pushpace::{Buffer, HandlerError};
///
/// let queue = MemorySource::from_iter([1, 2, 3]);
/// let buggy = |order| async move {
///     match order {
///         1 => Ok(()),
///         2 => Err(HandlerError::permanent("no such column")),
///         _ => Err(HandlerError::permanent("no such customer")),
///     }
/// };
/// Buffer::builder("orders").pull(queue.clone())?.run_until(queue.drained(), buggy).await?;
/// assert_eq!(queue.count_dead_letters(Replay::all()).await?.total(), 2);
///
/// let letters = queue.replay(Replay::all().error_contains("column")).await?;
/// Buffer::builder("replay").pull(letters)?.run(|letter| async move { assert_eq!(*letter, 2) }).await?;
/// assert_eq!(queue.dead_letters(), [3]);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Replay {
    error_parts: Vec<String>,
    since: Option<SystemTime>,
    until: Option<SystemTime>,
}

impl Replay {
    /// Every dead letter.
    pub const fn all() -> Self {
        Self { error_parts: Vec::new(), since: None, until: None }
    }

    /// Only those whose [error](DeadLetter::error) has this text in it, in the same case. If it is
    /// called again, the error must have each text.
    pub fn error_contains(mut self, text: impl Into<String>) -> Self {
        self.error_parts.push(text.into());
        self
    }

    /// Only those known to have been [given up](DeadLetter::given_up_at) at this time or later.
    pub fn since(self, time: SystemTime) -> Self {
        Self { since: Some(time), ..self }
    }

    /// Only those known to have been [given up](DeadLetter::given_up_at) before this time.
    pub fn until(self, time: SystemTime) -> Self {
        Self { until: Some(time), ..self }
    }

    /// Whether this letter is one of them.
    pub fn matches<M>(&self, letter: &DeadLetter<M>) -> bool {
        let (error, time) = (letter.error().unwrap_or_default(), letter.given_up_at());
        self.error_parts.iter().all(|part| error.contains(part))
            && self.since.is_none_or(|since| time.is_some_and(|time| time >= since))
            && self.until.is_none_or(|until| time.is_some_and(|time| time < until))
    }

    /// A short name of letters and digits that equal filters share, in every process and release.
    /// An adapter can name a replay's position in a log by it, so that the replay resumes there.
    pub fn name(&self) -> String {
        if *self == Self::all() {
            return "all".to_owned();
        }
        let nanos =
            |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        let times = [self.since, self.until]
            .map(|time| time.map_or_else(String::new, |time| nanos(time).to_string()));
        // FNV-1a, since the standard library's hash may change. No text has the byte 0xff.
        let parts = times.iter().chain(&self.error_parts);
        let bytes = parts.flat_map(|part| part.bytes().chain([0xff]));
        let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        format!("{hash:016x}")
    }
}
