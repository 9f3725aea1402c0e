//! When the order of the promises demands that a good message be given up.
//!
//! A consumer cannot tell a long outage from bad messages, except by trying others. So a good
//! dead letter is excused in two cases, judged only by what the consumer could see.

use std::collections::HashSet;
use std::time::Duration;

use crate::rig::*;

/// A little under the quarter of an hour for which a suspect may hold up other messages.
const HOLDS_UP_FOR: Duration = minutes(12);
/// A little under the hour for which a message may go on failing.
const FAILS_FOR: Duration = minutes(55);
/// A message this new may not have had its turn as a probe yet.
const NEW_FOR: Duration = minutes(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Excuse {
    /// It had been tried, its tenant had only failed for `HOLDS_UP_FOR`, and had messages waiting
    /// behind others of their keys, but none that could be tried instead.
    HeldUpOthers,
    /// It had been failing for `FAILS_FOR`, and bad messages must go in bounded time.
    FailedTooLong,
}

/// Each good message that was given up, with the time and the excuse for it, if there is one.
pub fn good_dead_letters(record: &Record) -> Vec<(Duration, u32, Option<Excuse>)> {
    let (tried, stored, given_up) =
        (record.first_tried_at(), record.stored_at(), record.given_up_at());
    let excuse = |now: Duration, id: u32| {
        let is_past = |time: Option<Duration>| time.is_some_and(|time| time < now);
        let failing_for = now.checked_sub(tried[id as usize]?)?;
        if failing_for >= FAILS_FOR {
            return Some(Excuse::FailedTooLong);
        }
        let quiet_since = now.checked_sub(HOLDS_UP_FOR)?;
        let tenant = record.messages[id as usize].tenant;
        let (mut busy_keys, mut has_waited, mut is_one_held_up) = (HashSet::new(), false, false);
        for message in record.messages.iter().filter(|it| it.tenant == tenant && it.due < now) {
            let at = message.id as usize;
            if stored[at].is_some_and(|time| (quiet_since..now).contains(&time)) {
                return None;
            }
            has_waited |= tried[at].is_some_and(|it| it <= quiet_since) && !is_past(stored[at]);
            if is_past(stored[at]) || is_past(given_up[at]) {
                continue;
            }
            let is_behind = !busy_keys.insert(message.key) && record.is_keyed;
            if is_behind {
                is_one_held_up = true;
            } else if !is_past(tried[at]) && message.due + NEW_FOR < now {
                let was_freed_lately = |(time, id): &(Duration, u32)| {
                    *time + NEW_FOR >= now
                        && *time <= now
                        && record.messages[*id as usize].key == message.key
                };
                if !record.log.given_up.iter().any(was_freed_lately) {
                    return None;
                }
            }
        }
        (has_waited && is_one_held_up).then_some(Excuse::HeldUpOthers)
    };
    record.good_given_up().into_iter().map(|(at, id)| (at, id, excuse(at, id))).collect()
}

/// The excuse for giving message 0 up at this time. The messages have these keys, and those in
/// `tried` failed at the start. With `success`, the last message is stored at that time.
fn excuse_at(
    at: Duration,
    keys: &[u32],
    tried: &[u32],
    success: Option<Duration>,
) -> Option<Excuse> {
    let call =
        Call { at: secs(0), ended: None, ids: tried.to_vec(), fault: Some(Fault::Unlabelled) };
    let writes = success.map(|at| (at, keys.len() as u32 - 1)).into_iter().collect();
    let record = Record {
        case: String::new(),
        messages: messages(keys.len() as u32, |it| it.key = keys[it.id as usize]),
        is_keyed: true,
        has_row_results: false,
        log: Log { calls: vec![call], writes, given_up: vec![(at, 0)] },
        acked: Vec::new(),
        end: End::OutOfTime,
        elapsed: at,
    };
    good_dead_letters(&record)[0].2
}

#[test]
fn only_a_long_wait_with_nothing_else_to_try_is_an_excuse() {
    let held_up = Some(Excuse::HeldUpOthers);
    assert_eq!(excuse_at(minutes(15), &[1, 1, 2], &[0, 2], None), held_up);
    assert_eq!(excuse_at(minutes(15), &[1, 1, 2], &[0, 2], Some(minutes(1))), held_up);
    assert_eq!(excuse_at(minutes(10), &[1, 1, 2], &[0, 2], None), None, "too soon");
    assert_eq!(excuse_at(minutes(15), &[1, 1, 2], &[0], None), None, "key 2 was not tried");
    assert_eq!(excuse_at(minutes(15), &[1, 2], &[0, 1], None), None, "it holds nothing up");
    assert_eq!(excuse_at(minutes(15), &[1, 1, 2], &[0, 2], Some(minutes(9))), None, "a success");
    assert_eq!(excuse_at(hours(1), &[1], &[0], None), Some(Excuse::FailedTooLong));
    assert_eq!(excuse_at(hours(1), &[1], &[], None), None, "it was never tried");
}
