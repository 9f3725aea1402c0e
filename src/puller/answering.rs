//! Looking after held messages, and the calls that settle them or extend their leases.

use std::collections::BTreeSet;

use super::lease::LeaseTimes;
use super::ledger::{Held, Stage};
use super::offering::Exit;
use super::{Puller, Settlement, Verdict};
use crate::engine::ItemId;
use crate::forecast::GateState;
use crate::time::{NEVER, Nanos};

/// A call to make. One is out at a time, so that an extension never overtakes a verdict.
#[derive(Debug)]
pub(crate) enum Call<R> {
    Settle(Vec<Settlement<R>>),
    Extend(Vec<R>),
}

impl<M, R: Clone> Puller<M, R> {
    /// Looks over the held messages, if that is due. Returns those to take out of the buffer.
    pub(super) fn sweep(
        &mut self,
        now: Nanos,
        is_revoked: impl Fn(&R) -> bool,
    ) -> BTreeSet<ItemId> {
        let mut recalled = BTreeSet::new();
        if now < self.next_sweep {
            return recalled;
        }
        self.service.advance(now);
        let lease = self.lease();
        self.next_sweep = now.saturating_add(lease.sweep_every);
        self.to_extend.clear();
        let (mut unwanted, mut rested) = (Vec::new(), Vec::new());
        // A message must not overtake an earlier one of its key that is going back.
        let mut broken_keys = BTreeSet::new();

        for (id, held) in self.ledger.iter() {
            let revoked = is_revoked(&held.receipt);
            match held.stage {
                Stage::Running { .. } => {}
                Stage::Delayed { until } => {
                    if revoked || self.shutdown.is_closing() || now >= until {
                        rested.push(id);
                        continue;
                    }
                    self.next_sweep = self.next_sweep.min(until);
                }
                Stage::Resting => {
                    if revoked || self.shutdown.is_closing() {
                        recalled.insert(id);
                        broken_keys.extend(held.tags.key);
                    }
                }
                stage => {
                    let late = self.is_late(now, held, &lease);
                    if late {
                        self.cooling = self.limits.workers;
                        broken_keys.extend(held.tags.key);
                    }
                    let overtaking = held.tags.key.is_some_and(|key| broken_keys.contains(&key));
                    let cannot_drain = self.shutdown.is_closing()
                        && matches!(self.limits.gate, GateState::Paused | GateState::Outage);
                    let leaves = late || overtaking || revoked || cannot_drain;
                    if stage == Stage::Admitted && leaves {
                        recalled.insert(id);
                    } else if stage != Stage::Admitted && (leaves || self.shutdown.is_closing()) {
                        unwanted.push(id);
                    } else if !self.is_kept(held) {
                        continue;
                    }
                }
            }
            if !revoked && now.saturating_sub(held.renewed) >= lease.extend_after {
                self.to_extend.push(id);
            }
        }

        for held in rested.into_iter().filter_map(|t| self.ledger.remove(t)) {
            self.outbox.push(Settlement::new(held.receipt, Verdict::Retry));
        }
        for id in unwanted {
            self.ended(now, id, Exit::Unhandled);
        }
        if self.ledger.len() == 0 {
            self.next_sweep = NEVER;
        }
        recalled
    }

    /// Whether a waiting message has its lease extended rather than go back: going back would
    /// break its key's order, or could be a loop that uses up the broker's limit on deliveries.
    fn is_kept(&self, held: &Held<M, R>) -> bool {
        self.rules.can_hold()
            && (held.tags.key.is_some() || held.attempt > 1 || self.limits.holds_back)
    }

    fn is_late(&self, now: Nanos, held: &Held<M, R>, lease: &LeaseTimes) -> bool {
        !self.is_kept(held) && now.saturating_sub(held.delivered) >= lease.patience
    }

    pub(super) fn next_call(
        &mut self,
        now: Nanos,
        is_revoked: impl Fn(&R) -> bool,
    ) -> Option<Call<R>> {
        if self.call.is_some() {
            return None;
        }
        // They take turns, since on a slow link some lease is due after every call.
        let call = match self.has_extended {
            true => self.next_verdicts(now, is_revoked).or_else(|| self.next_extension(now)),
            false => self.next_extension(now).or_else(|| self.next_verdicts(now, is_revoked)),
        }?;
        self.has_extended = matches!(call, Call::Extend(_));
        Some(call)
    }

    fn next_extension(&mut self, now: Nanos) -> Option<Call<R>> {
        let ids = std::mem::take(&mut self.to_extend);
        let held = ids.iter().filter_map(|&id| self.ledger.get(id));
        let receipts: Vec<R> = held.map(|held| held.receipt.clone()).collect();
        (!receipts.is_empty()).then(|| {
            self.call = Some((now, ids));
            Call::Extend(receipts)
        })
    }

    fn next_verdicts(&mut self, now: Nanos, is_revoked: impl Fn(&R) -> bool) -> Option<Call<R>> {
        // While a fetch is open, what a stopping consumer releases would only come back to it.
        let releases_wait = self.shutdown.is_closing() && self.fetches.count() > 0;
        let batch = (self.outbox).take_batch(now, releases_wait, is_revoked, &mut self.stats);
        (!batch.is_empty()).then(|| {
            self.call = Some((now, Vec::new()));
            Call::Settle(batch)
        })
    }

    pub(super) fn call_succeeded(&mut self, call: Call<R>) {
        let (made, ids) = self.call.take().unwrap_or_default();
        match call {
            Call::Settle(batch) => self.outbox.sent(&batch, &mut self.stats),
            Call::Extend(receipts) => {
                self.stats.extended += receipts.len() as u64;
                // A sweep during the call may have asked for the same leases again.
                (self.to_extend).retain(|id| ids.binary_search(id).is_err());
                for id in ids {
                    self.ledger.renew(made, id);
                }
            }
        }
    }

    pub(super) fn call_failed(&mut self, now: Nanos, call: Call<R>, fatal: bool) {
        self.call = None;
        self.stats.source_errors += 1;
        match call {
            Call::Settle(batch) => self.outbox.failed(now, batch, fatal, &mut self.stats),
            // The next sweep asks again. Until then the verdicts have their turn.
            Call::Extend(_) => self.to_extend.clear(),
        }
    }
}
