//! What is exported beside the snapshot: a source's notices, and how the buffer ended.

use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub(super) struct Told {
    /// In the order of their first loss, which the publisher relies on.
    pub(super) lost: Vec<(&'static str, u64)>,
    pub(super) commit_lags: BTreeMap<String, u64>,
    pub(super) has_failed: bool,
}

impl Told {
    pub(super) fn add_lost(&mut self, reason: &'static str, count: u64) {
        match self.lost.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, total)) => *total = total.saturating_add(count),
            None => self.lost.push((reason, count)),
        }
    }
}
