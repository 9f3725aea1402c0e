//! What a source has to tell the operator, until the consumer takes it.

use std::sync::Arc;

use parking_lot::Mutex;
use pushpace::pull::Notice;

/// Its clones share one list.
#[derive(Clone, Default)]
pub(crate) struct Notices(Arc<Mutex<Vec<Notice>>>);

impl Notices {
    pub(crate) fn warn(&self, text: impl Into<String>) {
        self.0.lock().push(Notice::warning(text));
    }

    /// Says nothing if the count is zero.
    pub(crate) fn lose(&self, reason: &'static str, count: u64, text: impl FnOnce() -> String) {
        if count > 0 {
            self.0.lock().push(Notice::lost(reason, count, text()));
        }
    }

    pub(crate) fn take(&self) -> Vec<Notice> {
        std::mem::take(&mut self.0.lock())
    }
}
