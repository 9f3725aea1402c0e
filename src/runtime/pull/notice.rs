//! What a source has to tell the operator.

/// Something that an operator should know and that is no error of a call: the result of
/// [`Source::notices`](super::Source::notices).
///
/// ```
/// use pushpace::pull::Notice;
///
/// let notice = Notice::lost("trimmed", 40, "the stream `orders` was trimmed past the group");
/// assert!(matches!(notice, Notice::Lost { count: 40, .. }));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// Made by [`Notice::lost`].
    #[non_exhaustive]
    Lost {
        /// The kind of loss.
        reason: &'static str,
        /// How many messages.
        count: u64,
        /// What happened.
        text: String,
    },
    /// Made by [`Notice::warning`].
    #[non_exhaustive]
    Warning {
        /// What is wrong.
        text: String,
    },
    /// Made by [`Notice::commit_lag`].
    #[non_exhaustive]
    CommitLag {
        /// The partition's name.
        partition: String,
        /// Its lag, or `None` if it is no longer this consumer's.
        messages: Option<u64>,
    },
}

impl Notice {
    /// The broker has dropped `count` more messages that were never handled. It is logged with the
    /// text, and counted in `pushpace_source_lost_total`, on which there is an alert. `reason` is
    /// that metric's label: a word such as `trimmed`.
    pub fn lost(reason: &'static str, count: u64, text: impl Into<String>) -> Self {
        Self::Lost { reason, count, text: text.into() }
    }

    /// Something is wrong that has lost nothing yet. It is logged.
    pub fn warning(text: impl Into<String>) -> Self {
        Self::Warning { text: text.into() }
    }

    /// How many messages lie past a partition's committed position. It sets the gauge
    /// `pushpace_source_commit_lag`. Give `None` once the partition is no longer this consumer's.
    pub fn commit_lag(partition: impl Into<String>, messages: Option<u64>) -> Self {
        Self::CommitLag { partition: partition.into(), messages }
    }
}
