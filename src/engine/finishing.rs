//! A call ends: its slot is freed, it is measured, and each of its items gets its fate.

use std::collections::HashSet;
use std::sync::Arc;

use super::dispatcher::Running;
use super::gate::{Blame, Call, CallResult};
use super::queue::{Detail, Queued};
use super::retries::FailedItem;
use super::{Ending, Engine, Failed, Failure, Leftover, Outcome, Phase, Progress, SlotId};
use crate::HandlerError;
use crate::forecast::Prediction;
use crate::handler_error::Class;
use crate::measure::Completion;
use crate::time::{duration, nanos};

/// Is shown each timed item that has been served, with its place in its batch.
pub(crate) trait Observer: FnMut(usize, Completion, Option<Prediction>) {}
impl<F: FnMut(usize, Completion, Option<Prediction>)> Observer for F {}

fn result_of(failure: &Failure) -> CallResult {
    let (class, retry_after) = failure.class();
    CallResult::Failed { class, retry_after: retry_after.map(nanos) }
}

impl<T, W> Engine<T, W> {
    /// Frees the slot, and leaves the wake-ups to the `take` or `end_step` that must follow.
    pub(crate) fn finish(&mut self, slot: SlotId, ending: Ending<T>) {
        self.finish_observed(slot, ending, |_, _, _| {});
    }

    pub(crate) fn finish_observed(
        &mut self,
        slot: SlotId,
        ending: Ending<T>,
        mut observer: impl Observer,
    ) {
        // A shutdown has given up on the call, and counted its items.
        if self.phase() == Phase::Ended {
            if let Ending::Failed(failed) = ending {
                self.effects.leftovers.push(Leftover::Failed(*failed));
            }
            return;
        }
        let call = self.dispatcher.finish(self.now, slot);
        let part_of = call.part_of;
        if self.settings.batch.is_some() {
            self.on_batch_end();
        }
        if self.dispatcher.is_selective() {
            call.details.first().inspect(|first| self.queue.reopen_lane(first.lane));
        }
        match ending {
            Ending::Plain(outcome) => self.finish_alike(&call, outcome, &mut observer),
            Ending::Failed(failed) => self.finish_failed(call, *failed, &mut observer),
        }
        if let Some(batch) = part_of {
            self.halving.end_part(batch);
        }
        self.review_retries();
        self.adapt_sampling();
        if self.is_sampling() && self.dispatcher.is_selective() {
            self.refresh_mode();
        }
        self.consider_next_call();
    }

    #[inline]
    fn finish_alike(&mut self, call: &Running, outcome: Outcome, observer: &mut impl Observer) {
        let result = match outcome {
            Outcome::Ok => CallResult::Succeeded,
            Outcome::Abandoned => CallResult::Abandoned,
            _ => CallResult::Failed { class: Class::Unknown, retry_after: None },
        };
        self.dispatcher.report(self.now, call, result);
        self.counts.on_finish(outcome, call.len());
        for (place, detail) in call.details.iter().enumerate() {
            self.release(detail);
            self.note(
                detail.id,
                if outcome == Outcome::Ok { Progress::Handled } else { Progress::Unhandled },
            );
            self.measure(call, place, outcome, observer);
        }
    }

    #[cold]
    fn finish_failed(
        &mut self,
        mut call: Running,
        mut failed: Failed<T>,
        observer: &mut impl Observer,
    ) {
        let result = failed.failure.of_whole_call().map_or(CallResult::Succeeded, result_of);
        self.dispatcher.report(self.now, &call, result);
        let seen = self.dispatcher.describe(&call, result);
        // Untimed items have no copies and no keys, so it does not matter which is which.
        let untimed = std::iter::repeat_n(Detail::untimed(call.started), call.untimed);
        call.details.extend(untimed);
        call.untimed = 0;
        failed.copies.resize_with(call.len(), || None);

        let (class, _) = failed.failure.class();
        let is_batch_at_fault = call.len() > 1
            && !failed.failure.is_by_item()
            && matches!(class, Class::Permanent | Class::Unknown)
            && (class == Class::Permanent
                || self.dispatcher.gate().blame(self.now, &seen, self.now) != Blame::Dependency);
        if is_batch_at_fault {
            let lacks_copies = failed.copies.iter().any(Option::is_none);
            self.halving.set_lacks_copies(lacks_copies);
            if lacks_copies && self.settings.pulled && call.details.iter().all(|it| it.attempt == 1)
            {
                self.halving.expect_back(call.len());
            }
        }
        if is_batch_at_fault && !self.halving.lacks_copies() && !self.has_stopped() {
            self.note_failure(&call.details[0], &failed.failure, false);
            let items = failed.copies.drain(..).flatten().zip(&call.details);
            let items = items.map(|(item, detail)| Queued {
                item,
                detail: Detail { has_failed: true, ..*detail },
            });
            self.halving.split(call.part_of, items.collect());
            call.details.iter().for_each(|detail| self.note(detail.id, Progress::Resting));
        } else {
            // Nobody knows which item is at fault, so none is blamed. From a broker they come
            // again, and then run one by one.
            let unexplained = (is_batch_at_fault && self.settings.pulled).then(|| {
                let delay = self.settings.retry.and_then(|retry| retry.delay(1, seen.first_item));
                let error = HandlerError::unavailable("its batch failed");
                Arc::new(Failure::error(error.retry_after(duration(delay.unwrap_or(0)))))
            });
            self.judge_each(&call, seen, &mut failed, unexplained, observer);
        }
        self.effects.leftovers.push(Leftover::Failed(failed));
    }

    fn judge_each(
        &mut self,
        call: &Running,
        seen: Call,
        failed: &mut Failed<T>,
        in_place_of_failure: Option<Arc<Failure>>,
        observer: &mut impl Observer,
    ) {
        // An item that will run again keeps its key, and the later items of that key go behind it.
        let (mut kept_keys, mut followers) = (HashSet::new(), Vec::new());
        for (place, detail) in call.details.iter().enumerate() {
            let own_failure = Failure::of_item(&failed.failure, place);
            let outcome = own_failure.map_or(Outcome::Ok, |failure| failure.outcome());
            self.counts.on_finish(outcome, 1);
            let Some(failure) = in_place_of_failure.as_ref().or(own_failure) else {
                self.release(detail);
                self.note(detail.id, Progress::Handled);
                self.measure(call, place, outcome, observer);
                continue;
            };
            own_failure.inspect(|own| self.note_failure(detail, own, true));
            self.note(detail.id, Progress::Resting);
            let detail = Detail { has_failed: true, ..*detail };
            let mut copy = failed.copies[place].take();
            let follows = detail.key.is_some_and(|key| kept_keys.contains(&key))
                && failure.class().0 != Class::Permanent;
            if let Some(item) = copy.take_if(|_| follows) {
                self.counts.on_retry();
                followers.push(Queued { item, detail });
            } else {
                let call = match failed.failure.is_by_item() {
                    true => Call {
                        first_item: detail.id,
                        items: 1,
                        attempt: detail.attempt,
                        result: result_of(failure),
                        ..seen
                    },
                    false => seen,
                };
                if failed.failure.is_by_item() && seen.result != CallResult::Succeeded {
                    self.dispatcher.report_item(self.now, &call);
                }
                let failure = Arc::clone(failure);
                if self.judge(FailedItem { copy, detail, failure, call, at: self.now }) {
                    kept_keys.extend(detail.key);
                }
            }
            self.measure(call, place, outcome, observer);
        }
        if let Some(batch) = call.part_of {
            let is_follower = |it: &Detail| it.key.is_some_and(|key| kept_keys.contains(&key));
            followers.extend(self.halving.extract(Some(batch), is_follower));
        }
        for follower in followers.into_iter().rev() {
            self.queue.put_back(follower.readmitted(self.now), true);
        }
    }

    #[inline]
    fn measure(
        &mut self,
        call: &Running,
        place: usize,
        outcome: Outcome,
        observer: &mut impl Observer,
    ) {
        let detail = &call.details[place];
        if detail.sample == 0 {
            return;
        } else if outcome == Outcome::Abandoned {
            return self.trace(detail.admitted, detail.upstream_wait, None);
        }
        let completion = Completion {
            upstream_wait: detail.upstream_wait,
            admitted: detail.admitted,
            started: call.started,
            finished: self.now,
            concurrency: call.concurrency,
            succeeded: outcome == Outcome::Ok,
            weight: detail.sample,
        };
        self.trace(detail.admitted, detail.upstream_wait, Some(completion.service_time()));
        self.meter.on_finish(&completion);
        if let Some(prediction) = &detail.prediction {
            self.forecaster.score(prediction, &completion, self.settings.batch.is_some());
        }
        self.consult_on_finish(completion);
        observer(place, completion, detail.prediction);
    }
}
