//! Dead letters counted by their errors.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::letter::DeadLetter;

/// How many dead letters there are with each error. It displays as a line for each, commonest
/// first.
///
/// ```
/// use pushpace::pull::{DeadLetter, DeadLetterCounts};
///
/// let mut counts = DeadLetterCounts::default();
/// for error in ["no such column", "too long", "too long"] {
///     counts.add(&DeadLetter::new(()).with_error(error));
/// }
/// assert_eq!(counts.by_error(), [(Some("too long"), 2), (Some("no such column"), 1)]);
/// assert_eq!(counts.to_string(), "3 dead letters\n2  \"too long\"\n1  \"no such column\"");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeadLetterCounts(BTreeMap<Option<String>, u64>);

impl DeadLetterCounts {
    /// Counts one more letter.
    pub fn add<M>(&mut self, letter: &DeadLetter<M>) {
        *self.0.entry(letter.error().map(str::to_owned)).or_default() += 1;
    }

    /// How many there are in all.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// Each [error](DeadLetter::error) with its count, commonest first.
    pub fn by_error(&self) -> Vec<(Option<&str>, u64)> {
        let mut counts = Vec::from_iter(self.0.iter().map(|(error, &n)| (error.as_deref(), n)));
        counts.sort_by_key(|&(_, count)| Reverse(count));
        counts
    }
}

impl Display for DeadLetterCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.total();
        write!(f, "{total} dead letter{}", if total == 1 { "" } else { "s" })?;
        let width = total.to_string().len();
        self.by_error().into_iter().try_for_each(|(error, count)| match error {
            Some(error) => write!(f, "\n{count:>width$}  {error:?}"),
            None => write!(f, "\n{count:>width$}  with no error"),
        })
    }
}
