//! The regular look over all held messages: which leases to extend, and which messages must go.

use std::collections::BTreeSet;

use super::ledger::{Held, Stage};
use super::{Puller, Verdict};
use crate::engine::ItemId;
use crate::forecast::GateState;
use crate::time::{NEVER, Nanos};

/// The messages that must go back unhandled. Those in the buffer come before the others of their
/// key, so they are handed back first.
pub(super) struct Leaving<M, R> {
    pub(super) from_buffer: BTreeSet<ItemId>,
    /// Already out of the ledger, so that none is offered meanwhile.
    pub(super) others: Vec<(ItemId, Held<M, R>)>,
}

impl<M, R: Clone> Puller<M, R> {
    /// Does nothing unless a sweep is due.
    pub(super) fn sweep(&mut self, now: Nanos, is_revoked: impl Fn(&R) -> bool) -> Leaving<M, R> {
        let mut leaving = Leaving { from_buffer: BTreeSet::new(), others: Vec::new() };
        if now < self.next_sweep {
            return leaving;
        }
        let (lease, rules) = (self.lease, self.rules);
        self.next_sweep = now.saturating_add(lease.sweep_every);
        let is_closing = self.shutdown.is_closing();
        let cannot_drain =
            is_closing && matches!(self.limits.gate, GateState::Paused | GateState::Outage);
        // Another replica would have to wait as well, and each hand-back uses up a delivery.
        if self.limits.holds_back && rules.can_hold() {
            self.last_held_back = now;
        }
        let (mut unwanted, mut delayed, mut to_extend) = (Vec::new(), Vec::new(), Vec::new());
        // A message must not overtake an earlier one of its key that is going back.
        let mut broken_keys = BTreeSet::new();
        // Nor, at a close, one that is still running and may yet go back.
        let mut running_keys = BTreeSet::new();

        for (id, held) in self.ledger.iter_mut() {
            let (age, revoked) = (now.saturating_sub(held.renewed), is_revoked(&held.receipt));
            // Another replica may have it by now, so starting it would repeat the work.
            held.has_lapsed |= lease.lapses(age);
            let is_gone = revoked || held.has_lapsed;
            let must_go = match held.stage {
                Stage::Running { .. } => {
                    running_keys.extend(held.tags.key.filter(|_| is_closing));
                    false
                }
                Stage::Delayed { until } if is_gone || is_closing || now >= until => {
                    delayed.push(id);
                    continue;
                }
                Stage::Delayed { until } => {
                    self.next_sweep = self.next_sweep.min(until);
                    false
                }
                Stage::Resting => is_gone || is_closing,
                Stage::Behind | Stage::Suspect | Stage::Ready | Stage::Admitted => {
                    // Going back would break its key's order, or cost it one of its last chances.
                    let (key, attempt) = (held.tags.key, held.tags.attempt);
                    let must_stay = key.is_some() || held.has_run || rules.is_suspect(attempt);
                    let waited = now.saturating_sub(held.delivered.max(self.last_held_back));
                    let is_late =
                        !(must_stay && rules.can_hold()) && waited >= lease.patience_on(attempt);
                    if is_late {
                        self.cooling = self.limits.workers;
                    }
                    let overtakes = key.is_some_and(|key| broken_keys.contains(&key));
                    // At a close, those outside the buffer go back in their turn anyway.
                    let goes_now = (!is_closing || held.stage == Stage::Admitted)
                        && key.is_none_or(|key| !running_keys.contains(&key));
                    is_late || is_gone || (goes_now && (overtakes || cannot_drain))
                }
            };
            if must_go {
                // After a revocation, the later messages of its key may be new deliveries.
                broken_keys.extend(held.tags.key.filter(|_| !revoked));
                match held.stage {
                    Stage::Admitted | Stage::Resting => _ = leaving.from_buffer.insert(id),
                    _ => unwanted.push(id),
                }
                continue;
            }
            if !revoked && age >= lease.extend_after {
                to_extend.push(id);
            }
        }

        self.calls.ask_to_extend(to_extend);
        delayed.into_iter().for_each(|id| self.answer(id, Verdict::Retry, 0));
        let remove = |id| Some((id, self.ledger.remove(id)?));
        leaving.others = unwanted.into_iter().filter_map(remove).collect();
        if self.ledger.len() == 0 {
            self.next_sweep = NEVER;
        }
        leaving
    }
}
