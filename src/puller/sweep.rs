//! The regular look over all held messages: which leases to extend, and which messages must go.

use super::ledger::{Held, Whereabouts};
use super::{Action, Puller, Rules, Settlement, Verdict, Warning};
use crate::engine::{Command, Phase, Recall};
use crate::time::{NEVER, Nanos, SECOND, nanos};

/// The sweeps thin out for every so many parked messages, since each looks at them all.
const PARKED_PER_SWEEP: usize = 256;
const LONGEST_GAP: Nanos = 2 * SECOND;

/// Whether most of the time that the broker allows has gone.
fn is_near(time: Nanos, limit: Option<std::time::Duration>) -> bool {
    limit.map(nanos).is_some_and(|limit| time >= limit - limit / 10)
}

/// What the broker's own limits call for.
fn before_the_broker_acts<R>(now: Nanos, held: &Held<R>, rules: &Rules) -> Option<Recall> {
    let held_for = now - held.delivered;
    if is_near(held_for, rules.terms.max_hold) {
        match rules.is_last(held.delivery) {
            true => rules.has_place().then_some(Recall::GiveUp),
            false => Some(Recall::WithdrawInOrder),
        }
    } else {
        let is_old = is_near(held.age.saturating_add(held_for), rules.terms.retention);
        (is_old && rules.has_place()).then_some(Recall::GiveUpIfFailed)
    }
}

impl<R: Clone> Puller<R> {
    /// Does nothing unless a sweep is due.
    pub(super) fn sweep(&mut self, now: Nanos, is_revoked: impl Fn(&R) -> bool) {
        let (lease, rules, intake) = (self.lease, self.rules, self.intake);
        // No other replica may start a message while an earlier one of its key still runs here.
        let may_hand_back =
            self.shutdown.is_closing() && (!rules.keyed || intake.phase == Phase::Ended);
        if now < self.next_sweep && !(may_hand_back && self.has_outsiders) {
            return;
        }
        let gap = lease.sweep_every.saturating_mul(1 + (intake.parked / PARKED_PER_SWEEP) as u64);
        let longest_gap = if rules.can_hold() { LONGEST_GAP.min(lease.usable / 8) } else { 0 };
        self.next_sweep = now.saturating_add(gap.min(longest_gap).max(lease.sweep_every));
        // Another replica would have to wait as well, and each hand-back uses up a delivery.
        if intake.holds_back && rules.can_hold() {
            self.last_held_back = now;
        }
        let (mut rested, mut to_extend, mut newest_risky) = (Vec::new(), Vec::new(), None);
        self.has_outsiders = false;
        for (id, held) in self.ledger.iter_mut() {
            let (age, revoked) = (now.saturating_sub(held.renewed), is_revoked(&held.receipt));
            // Another replica may have it by now, so starting it would repeat the work.
            // One that only waits out a delay can still be sent back, for as long as its lease lasts.
            let is_delayed = matches!(held.whereabouts, Whereabouts::Delayed { .. });
            held.has_lapsed |= lease.lapses(age) && !is_delayed;
            let is_gone = revoked || held.has_lapsed || lease.lapses(age);
            match held.whereabouts {
                Whereabouts::Delayed { until }
                    if is_gone || self.shutdown.is_closing() || now >= until =>
                {
                    rested.push(id);
                    continue;
                }
                Whereabouts::Delayed { until } => self.next_sweep = self.next_sweep.min(until),
                Whereabouts::Outside if may_hand_back || is_gone => {
                    self.leaving.push((id, Verdict::HandBack));
                    continue;
                }
                Whereabouts::Outside => self.has_outsiders = true,
                Whereabouts::Inside(ticket) => {
                    newest_risky =
                        Some(held.delivery).filter(|&it| rules.is_risky(it)).or(newest_risky);
                    let waited = now.saturating_sub(held.delivered.max(self.last_held_back));
                    // Going back would break its key's order, or cost it one of its last chances.
                    let must_stay = rules.keyed
                        || rules.is_risky(held.delivery)
                        || rules.is_last(held.delivery);
                    let recall = match waited >= lease.patience_on(held.delivery) {
                        // After a revocation, the later messages of its key may be new deliveries.
                        _ if revoked => Some(Recall::Withdraw),
                        _ if is_gone => Some(Recall::WithdrawInOrder),
                        _ if now < held.next_recall => None,
                        true if !rules.can_hold() => Some(Recall::WithdrawIfWaiting),
                        is_late => before_the_broker_acts(now, held, &rules).or_else(|| {
                            let may_be_ready = intake.unparked > intake.running;
                            (is_late && !must_stay && may_be_ready)
                                .then_some(Recall::WithdrawIfReady)
                        }),
                    };
                    if let Some(recall) = recall {
                        held.next_recall =
                            now.saturating_add(lease.patience.min(LONGEST_GAP * 8) / 4);
                        self.actions.push(Action::Tell(Command::Recall(ticket, recall)));
                    }
                }
            }
            if !revoked && age >= lease.extend_after {
                to_extend.push(id);
            }
        }
        self.calls.ask_to_extend(to_extend);
        for id in rested {
            self.post(id, |receipt| Settlement::new(receipt, Verdict::Retry));
        }
        self.newest_risky = newest_risky;
        if let Some(lag) = self.lag.at(now).filter(|&lag| is_near(lag, rules.terms.retention)) {
            self.actions.push(Action::Warn(Warning::NearRetention(lag), None));
        }
        if self.ledger.len() == 0 {
            self.next_sweep = NEVER;
        }
    }
}
