//! The calls that settle messages or extend their leases. One is out at a time, so that an
//! extension never overtakes a verdict.

use super::pause::Pause;
use super::ring::ItemId;
use super::{Puller, Settlement};
use crate::time::{self, MILLISECOND, Nanos};

/// A call takes as many acks as the broker has shown that it can settle in this time. With one call
/// out at a time, a fixed size would set a limit to the rate.
const CALL_TIME: Nanos = 100 * MILLISECOND;

#[derive(Debug)]
pub(crate) enum Call<R> {
    Settle(Vec<Settlement<R>>),
    Extend(Vec<R>),
}

#[derive(Debug, Default)]
pub(super) struct Calls {
    /// When the call that is out was made, and the leases that it extends.
    out: Option<(Nanos, Vec<ItemId>)>,
    /// Leases to extend with the next call, oldest message first.
    to_extend: Vec<ItemId>,
    /// Whether the last call was an extension, so that it is the verdicts' turn.
    has_extended: bool,
    extension_pause: Pause,
    /// The messages and the seconds of past calls, each call counting half as much as the next.
    messages: f64,
    seconds: f64,
}

impl Calls {
    pub(super) fn is_out(&self) -> bool {
        self.out.is_some()
    }

    pub(super) fn ask_to_extend(&mut self, ids: Vec<ItemId>) {
        self.to_extend = ids;
    }

    /// How many messages the broker has shown that it can settle or extend in this time. Until it
    /// has shown anything, that is one for each round trip.
    pub(super) fn messages_in(&self, span: Nanos, round_trip: f64) -> usize {
        let each = if self.messages > 0.0 { self.seconds / self.messages } else { round_trip };
        (time::seconds(span) / each) as usize
    }

    fn record(&mut self, messages: usize, took: Nanos) {
        let (usual_messages, usual_seconds) = (self.messages / 2.0, self.seconds / 2.0);
        let mut call = (messages as f64, time::seconds(took));
        // A small call is mostly its round trip, and does not show that large ones have slowed.
        let as_usual = (usual_messages, call.1.max(usual_seconds));
        if call.0 < as_usual.0 && as_usual.1 * call.0 < call.1 * as_usual.0 {
            call = as_usual;
        }
        (self.messages, self.seconds) = (usual_messages + call.0, usual_seconds + call.1);
    }
}

impl<R: Clone> Puller<R> {
    pub(super) fn next_call(
        &mut self,
        now: Nanos,
        is_revoked: impl Fn(&R) -> bool,
    ) -> Option<Call<R>> {
        if self.calls.is_out() {
            return None;
        }
        // They take turns, since on a slow link some lease is due after every call.
        let call = match self.calls.has_extended {
            true => self.next_verdicts(now, is_revoked).or_else(|| self.next_extension(now)),
            false => self.next_extension(now).or_else(|| self.next_verdicts(now, is_revoked)),
        }?;
        self.calls.has_extended = matches!(call, Call::Extend(_));
        Some(call)
    }

    fn next_extension(&mut self, now: Nanos) -> Option<Call<R>> {
        if now < self.calls.extension_pause.until() {
            return None;
        }
        let ids = std::mem::take(&mut self.calls.to_extend);
        let held = ids.iter().filter_map(|&id| self.ledger.get(id));
        let receipts: Vec<R> = held.map(|held| held.receipt.clone()).collect();
        (!receipts.is_empty()).then(|| {
            self.calls.out = Some((now, ids));
            Call::Extend(receipts)
        })
    }

    fn next_verdicts(&mut self, now: Nanos, is_revoked: impl Fn(&R) -> bool) -> Option<Call<R>> {
        // While a fetch is open, what a stopping consumer releases would only come back to it.
        let releases_wait = !self.shutdown.is_running() && self.fetches.count() > 0;
        let most = self.calls.messages_in(CALL_TIME, f64::INFINITY);
        let batch = self.outbox.take_batch(now, most, releases_wait, is_revoked, &mut self.stats);
        (!batch.is_empty()).then(|| {
            self.calls.out = Some((now, Vec::new()));
            Call::Settle(batch)
        })
    }

    pub(super) fn call_succeeded(&mut self, now: Nanos, call: Call<R>) {
        let (made, ids) = self.calls.out.take().unwrap_or_default();
        let messages = match call {
            Call::Settle(batch) => {
                self.outbox.sent(&batch, &mut self.stats);
                batch.len()
            }
            Call::Extend(receipts) => {
                self.stats.extended += receipts.len() as u64;
                self.calls.extension_pause.on_success();
                // A sweep during the call may have asked for the same leases again.
                self.calls.to_extend.retain(|id| ids.binary_search(id).is_err());
                ids.into_iter().for_each(|id| self.ledger.renew(made, id));
                receipts.len()
            }
        };
        self.calls.record(messages, now.saturating_sub(made));
    }

    pub(super) fn call_failed(&mut self, now: Nanos, call: Call<R>, is_fatal: bool) {
        self.calls.out = None;
        self.stats.source_errors += 1;
        match call {
            Call::Settle(batch) => {
                let is_stopping = !self.shutdown.is_running();
                self.outbox.failed(now, batch, (is_fatal, is_stopping), &mut self.stats);
            }
            // A later sweep asks again.
            Call::Extend(_) => self.calls.extension_pause.on_failure(now, self.rules.jitter),
        }
    }
}
