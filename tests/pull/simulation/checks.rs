//! The promises of a fleet, checked against the broker's history.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use pushpace::pull::Verdict;

use super::broker::{Broker, Loan, LoanEnd, Process};
use super::case::{ATTEMPTS, Case, FaultKind};
use crate::support::*;

/// The longest pause after a failed call.
const LONGEST_BACKOFF: Duration = secs(2);
/// How often a consumer looks for revoked messages.
const SWEEP: Duration = ms(100);
/// The longest that a message may wait in one replica, while another has nothing to do.
const LONGEST_HOLD: Duration = secs(65);
/// The longest that a message may wait at the broker, while a replica has nothing to do.
const LONGEST_UNFETCHED: Duration = secs(3);

/// In an outage a consumer holds this many messages, however small its buffer.
const TO_PROBE_WITH: usize = 4;

type Check = Result<(), String>;

macro_rules! ensure {
    ($holds:expr, $($message:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($message)*));
        }
    };
}

struct History<'a> {
    case: &'a Case,
    broker: &'a Broker,
    /// For each process, the messages that reached it, in that order.
    received: Vec<Vec<&'a Loan>>,
}

pub fn broken_promises(case: &Case, broker: &Broker) -> Vec<String> {
    let mut received = vec![Vec::new(); broker.processes.len()];
    for loan in broker.loans.iter().filter(|loan| loan.received.is_some()) {
        received[loan.process].push(loan);
    }
    let history = History { case, broker, received };
    let checks = [
        history.nothing_is_lost(),
        history.nothing_starts_that_has_gone_back(),
        history.no_lease_lapses_that_could_be_kept(),
        history.graceful_restarts_repeat_nothing(),
        history.bounds_hold(),
        history.keys_keep_their_order(),
        history.nothing_waits_beside_an_idle_replica(),
        history.the_fleet_is_gentle_after_an_outage(),
    ];
    checks.into_iter().filter_map(Result::err).collect()
}

/// The largest sum of the amounts whose spans overlap.
fn peak(spans: impl Iterator<Item = (Duration, Duration, u64)>) -> u64 {
    let mut changes = BTreeMap::<Duration, i64>::new();
    for (from, to, amount) in spans.filter(|span| span.0 < span.1) {
        *changes.entry(from).or_default() += amount as i64;
        *changes.entry(to).or_default() -= amount as i64;
    }
    let levels = changes.values().scan(0, |level, change| {
        *level += change;
        Some(*level as u64)
    });
    levels.max().unwrap_or(0)
}

fn succeeded(loan: &Loan) -> Option<Duration> {
    loan.runs.last()?.ended.filter(|end| end.1).map(|end| end.0)
}

fn is_troubled(process: &Process, from: Duration, to: Duration) -> bool {
    process.troubles.iter().any(|&(start, end)| start <= to && from <= end + LONGEST_BACKOFF)
}

impl History<'_> {
    fn process(&self, loan: &Loan) -> &Process {
        &self.broker.processes[loan.process]
    }

    fn loans(&self) -> impl Iterator<Item = &Loan> {
        self.received.iter().flatten().copied()
    }

    /// When the consumer had no more to do with a delivery, as far as can be seen from outside.
    fn let_go(&self, loan: &Loan) -> Duration {
        let (now, process_ended) = (self.broker.now(), self.process(loan).ended);
        let ran_until = loan.runs.last().map(|run| run.ended.map_or(now, |end| end.0));
        let ended = loan.ended.map_or(now, |end| end.0).max(ran_until.unwrap_or_default());
        ended.min(process_ended.unwrap_or(now))
    }

    fn has_only_graceful_restarts(&self) -> bool {
        self.case.faults.iter().all(|fault| fault.kind == FaultKind::Shutdown)
    }

    fn nothing_is_lost(&self) -> Check {
        let mut failed_late = vec![false; self.case.messages.len()];
        let mut handled = failed_late.clone();
        for loan in self.loans() {
            handled[loan.message] |= succeeded(loan).is_some();
            failed_late[loan.message] |=
                !loan.runs.is_empty() && loan.attempt + loan.runs.len() as u32 > ATTEMPTS;
        }
        for (message, fate) in self.case.messages.iter().zip(&self.broker.fates) {
            let is_right = match fate.finished {
                Some((_, Verdict::Ack)) => handled[message.id],
                Some(_) => message.failures > 0 && failed_late[message.id],
                None => false,
            };
            ensure!(is_right, "lost: {message:?} ended as {fate:?}");
        }
        for process in self.broker.processes.iter().filter(|it| it.ended.is_some()) {
            let (replica, closes) = (process.replica, process.closes);
            ensure!(
                closes == u32::from(!process.crashed),
                "replica {replica} closed {closes} times"
            );
        }
        Ok(())
    }

    /// A consumer knows of a revocation, and can tell the time at which a lease ends.
    fn nothing_starts_that_has_gone_back(&self) -> Check {
        for loan in self.loans() {
            let known = match loan.ended {
                Some((at, LoanEnd::Revoked)) => at.max(loan.received.unwrap()) + SWEEP,
                // An extension that comes too late is not refused, so it looks like a success.
                Some((at, LoanEnd::Lapsed)) => at + self.case.broker.round_trip,
                Some((at, LoanEnd::Settled(_))) => at,
                Some((_, LoanEnd::Forgotten)) | None => continue,
            };
            ensure!(loan.runs.iter().all(|run| run.started <= known), "started too late: {loan:?}");
        }
        Ok(())
    }

    fn no_lease_lapses_that_could_be_kept(&self) -> Check {
        for loan in self.loans() {
            let (process, Some((at, LoanEnd::Lapsed))) = (self.process(loan), loan.ended) else {
                continue;
            };
            if process.ended.is_some_and(|ended| process.crashed && ended <= at) {
                continue;
            }
            // What was fetched before a fault may take a lease to clear after it.
            let since = loan.renewed.saturating_sub(at - loan.renewed);
            // After a fault in a long call, a consumer cannot know that its lease was kept, so it
            // must not send the message back.
            let failed_late = loan.runs.last().filter(|run| run.ended.is_some_and(|end| !end.1));
            let since = failed_late.map_or(since, |run| run.started.min(since));
            let is_excused = is_troubled(process, since, at)
                || process.ended.is_some_and(|ended| is_troubled(process, since, ended.min(at)));
            ensure!(is_excused, "a lease lapsed on a sound link: {loan:?}");
            let last_chance = at.saturating_sub(secs(15));
            let could_be_acked = succeeded(loan).is_some_and(|done| done < last_chance)
                && process.ended.is_none_or(|ended| ended > at)
                && !is_troubled(process, last_chance, at);
            ensure!(!could_be_acked, "an acknowledgement was given up: {loan:?}");
        }
        Ok(())
    }

    fn graceful_restarts_repeat_nothing(&self) -> Check {
        let mut handled = vec![false; self.case.messages.len()];
        for loan in self.loans().filter(|loan| succeeded(loan).is_some()) {
            let is_repeat = std::mem::replace(&mut handled[loan.message], true);
            ensure!(!is_repeat || !self.has_only_graceful_restarts(), "repeated: {loan:?}");
        }
        Ok(())
    }

    fn bounds_hold(&self) -> Check {
        let (fleet, now) = (self.case.fleet, self.broker.now());
        for (process, loans) in self.received.iter().enumerate() {
            let weight = |loan: &Loan| self.case.messages[loan.message].weight;
            let running = |amount: &dyn Fn(&Loan) -> u64| {
                let runs = loans.iter().flat_map(|&it| it.runs.iter().map(move |run| (it, run)));
                peak(
                    runs.map(|(it, run)| (run.started, run.ended.map_or(now, |e| e.0), amount(it))),
                )
            };
            let most = running(&|_| 1);
            ensure!(
                most <= (fleet.workers * fleet.batch) as u64,
                "process {process} ran {most} at once"
            );

            // The capacity bounds what waits for a worker, and again what waits for its key.
            let started = |loan: &Loan| {
                loan.runs.first().map(|run| run.started).or(loan.message_dropped).unwrap_or(now)
            };
            let left = |loan: &Loan| {
                let answered = loan.answered.map(|it| it.0).or(loan.receipt_dropped);
                answered.unwrap_or(now).min(self.let_go(loan))
            };
            let most =
                peak(loans.iter().map(|it| (it.received.unwrap(), started(it).min(left(it)), 1)));
            let bound =
                (fleet.workers * fleet.batch + 2 * fleet.capacity).max(TO_PROBE_WITH) as u64;
            // What waits behind a failed or very slow call of its key has a budget of its own.
            let parked = if fleet.is_keyed { 64 * fleet.capacity.max(16) as u64 } else { 0 };
            ensure!(most <= bound + parked, "process {process} had {most} waiting");

            let Some(bound) = fleet.weight_capacity else { continue };
            let most = running(&weight);
            ensure!(most <= bound, "process {process} ran a weight of {most}");
            let most = peak(loans.iter().map(|it| (it.received.unwrap(), left(it), weight(it))));
            ensure!(most <= 2 * bound, "process {process} held a weight of {most}");
        }
        Ok(())
    }

    fn keys_keep_their_order(&self) -> Check {
        if !self.case.fleet.is_keyed {
            return Ok(());
        }
        let key = |loan: &Loan| self.case.messages[loan.message].key;
        for loans in &self.received {
            let (mut last_run, mut last_release) = (HashMap::new(), HashMap::new());
            for &loan in loans {
                // A batch runs a key's messages together, so there only successes are in order.
                let is_batched = self.case.fleet.batch > 1;
                if let Some((first, last)) = loan.runs.first().zip(loan.runs.last())
                    && (!is_batched || succeeded(loan).is_some())
                    && let Some((before, run)) = last_run.insert(key(loan), (loan, *last))
                {
                    let has_ended = run.ended.is_some_and(|end| end.0 <= first.started);
                    let is_in_order = match is_batched {
                        true => run.turn < last.turn,
                        false => has_ended && run.turn < first.turn,
                    };
                    ensure!(is_in_order, "{loan:?} overtook {before:?}");
                }
                if let Some((_, Verdict::HandBack, turn)) = loan.answered
                    && let Some((before, earlier)) = last_release.insert(key(loan), (loan, turn))
                {
                    ensure!(earlier < turn, "{loan:?} was handed back before {before:?}");
                }
            }
        }
        if self.case.fleet.replicas == 1
            && self.case.can_hold()
            && self.has_only_graceful_restarts()
        {
            let mut latest = HashMap::new();
            for loan in self.loans().filter(|loan| succeeded(loan).is_some()) {
                let before = latest.insert(key(loan), loan.message);
                ensure!(before <= Some(loan.message), "{loan:?} ran after message {before:?}");
            }
        }
        Ok(())
    }

    /// The spans of at least a second in which a sound process held nothing at all.
    fn idle_spans(&self) -> Vec<(Duration, Duration)> {
        let mut idle = Vec::new();
        for (process, loans) in self.broker.processes.iter().zip(&self.received) {
            let end = process.stopped.unwrap_or(self.broker.now());
            // A replica does not know when the broker has forgotten a message that it holds.
            let held_until = |loan: &Loan| loan.answered.map_or(self.let_go(loan), |it| it.0);
            let held = loans.iter().map(|&it| (it.lent, held_until(it).max(self.let_go(it))));
            let troubles = process.troubles.iter().map(|&(from, to)| (from, to + LONGEST_BACKOFF));
            let mut busy: Vec<_> = held
                .chain(troubles)
                .chain(self.case.halts(process.replica))
                .chain([(end, Duration::MAX)])
                .collect();
            busy.sort();
            let mut free_since = process.began;
            for (from, to) in busy {
                idle.extend(
                    (from.saturating_sub(free_since) >= secs(1)).then_some((free_since, from)),
                );
                free_since = free_since.max(to);
            }
        }
        idle
    }

    fn nothing_waits_beside_an_idle_replica(&self) -> Check {
        let idle = self.idle_spans();
        let beside_idle = |from: Duration, to: Duration, longest: Duration| {
            let is_long =
                |span: &&(Duration, Duration)| span.1.min(to) > span.0.max(from) + longest;
            (to > from + longest).then(|| idle.iter().find(is_long)).flatten()
        };
        for loan in &self.broker.loans {
            let span = beside_idle(loan.available, loan.lent, LONGEST_UNFETCHED);
            ensure!(span.is_none(), "unfetched while a replica idled for {span:?}: {loan:?}");
        }
        // Handing back would break a key's order, and only a broker with leases expects it.
        if self.case.fleet.is_keyed || self.case.broker.lease.is_none() {
            return Ok(());
        }
        for loan in self.loans() {
            let started = loan.runs.first().map_or(self.let_go(loan), |run| run.started);
            let span = beside_idle(loan.lent, started, LONGEST_HOLD);
            let is_excused = || {
                self.case
                    .halts(self.process(loan).replica)
                    .any(|(from, to)| from < started && loan.lent < to)
                    || self.process(loan).crashed
                    || is_troubled(self.process(loan), loan.lent, started)
            };
            ensure!(span.is_none() || is_excused(), "held while a replica idled: {loan:?}");
        }
        Ok(())
    }

    fn the_fleet_is_gentle_after_an_outage(&self) -> Check {
        let is_long = |lasts| lasts >= secs(20);
        let outages = self.case.faults.iter().filter(|it| it.kind == FaultKind::Failover);
        for outage in outages.filter(|outage| is_long(outage.lasts)) {
            let back = outage.at + outage.lasts;
            let from = back - secs(10);
            let ran_through = |it: &&Process| {
                it.began <= outage.at && it.stopped.is_none_or(|at| at > back + LONGEST_BACKOFF)
            };
            let mut first_calls = Vec::new();
            for process in self.broker.processes.iter().filter(ran_through) {
                let calls = process.calls.iter().filter(|at| (from..back).contains(at)).count();
                ensure!(calls <= 30, "{calls} calls in the last 10 s of the outage at {back:?}");
                first_calls.extend(process.calls.iter().find(|&&at| at >= back));
            }
            let together = peak(first_calls.iter().map(|&at: &Duration| (at, at + ms(100), 1)));
            let bound = 6 + first_calls.len() as u64 / 4;
            ensure!(together <= bound, "{together} replicas came back within 100 ms, at {back:?}");
        }
        Ok(())
    }
}
