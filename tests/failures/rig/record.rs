//! What became of each message in a run, and the checks that most tests share.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use pushpace::{Error, Report};

use super::Message;
use super::store::{Call, Log};

pub enum End {
    Returned(Result<Report, Error>),
    OutOfTime,
    Stalled,
    OutOfCalls,
}

pub struct Record {
    pub case: String,
    pub messages: Vec<Message>,
    pub is_keyed: bool,
    /// Whether the store takes a batch's later rows even when an earlier one fails.
    pub has_row_results: bool,
    pub log: Log,
    /// What the broker, if there is one, was told to forget.
    pub acked: Vec<u32>,
    pub end: End,
    pub elapsed: Duration,
}

impl Record {
    /// For each message, the first time in `events` that names it.
    fn first(&self, events: impl Iterator<Item = (Duration, u32)>) -> Vec<Option<Duration>> {
        let mut times = vec![None; self.messages.len()];
        for (at, id) in events {
            times[id as usize].get_or_insert(at);
        }
        times
    }

    pub fn stored_at(&self) -> Vec<Option<Duration>> {
        self.first(self.log.writes.iter().copied())
    }

    pub fn given_up_at(&self) -> Vec<Option<Duration>> {
        self.first(self.log.given_up.iter().copied())
    }

    pub fn first_tried_at(&self) -> Vec<Option<Duration>> {
        self.first(self.log.calls.iter().flat_map(|call| call.ids.iter().map(|&id| (call.at, id))))
    }

    pub fn stored(&self) -> usize {
        self.stored_at().iter().flatten().count()
    }

    pub fn calls_in(&self, span: Range<Duration>) -> &[Call] {
        let place = |time| self.log.calls.partition_point(|call| call.at < time);
        &self.log.calls[place(span.start)..place(span.end)]
    }

    pub fn writes_in(&self, span: Range<Duration>) -> usize {
        let place = |time| self.log.writes.partition_point(|(at, _)| *at < time);
        place(span.end) - place(span.start)
    }

    pub fn calls_with(&self, id: u32) -> Vec<&Call> {
        self.log.calls.iter().filter(|call| call.ids.contains(&id)).collect()
    }

    pub fn good_given_up(&self) -> Vec<(Duration, u32)> {
        let is_good = |(_, id): &(Duration, u32)| !self.messages[*id as usize].is_bad;
        self.log.given_up.iter().copied().filter(is_good).collect()
    }

    /// How long each chosen message took from its publishing to the store, shortest first. One
    /// that never got there counts as `Duration::MAX`.
    pub fn waits(&self, chosen: impl Fn(&Message) -> bool) -> Vec<Duration> {
        let stored = self.messages.iter().zip(self.stored_at()).filter(|(it, _)| chosen(it));
        let mut waits: Vec<_> =
            stored.map(|(it, at)| at.map_or(Duration::MAX, |at| at - it.due)).collect();
        waits.sort();
        waits
    }

    /// The messages that were written after a later one of their key.
    ///
    /// Where rows fail one by one, running the later ones again mends the order, so only each
    /// message's last write counts. Elsewhere its first must be in order too.
    pub fn overtaken(&self) -> Vec<u32> {
        if !self.is_keyed {
            return Vec::new();
        }
        let given_up = self.given_up_at();
        let mut places = vec![None; self.messages.len()];
        for (place, &(_, id)) in self.log.writes.iter().enumerate() {
            places[id as usize].get_or_insert((place, place)).1 = place;
        }
        let mut earliest_later = HashMap::new();
        let mut overtaken = Vec::new();
        for (message, places) in self.messages.iter().zip(places).rev() {
            let is_withdrawn = self.has_row_results && given_up[message.id as usize].is_some();
            let Some((first, last)) = places.filter(|_| !is_withdrawn) else { continue };
            let later = earliest_later.entry(message.key).or_insert((first, last));
            if later.1 < last || (later.0 < first && !self.has_row_results) {
                overtaken.push(message.id);
            }
            *later = (later.0.min(first), later.1.min(last));
        }
        overtaken.reverse();
        overtaken
    }

    /// What went wrong, leaving aside good messages that were kept as dead letters.
    pub fn faults(&self) -> Vec<String> {
        let (stored, given_up) = (self.stored_at(), self.given_up_at());
        let acked = self.first(self.acked.iter().map(|&id| (self.elapsed, id)));
        let has_ended_well = matches!(self.end, End::Returned(Ok(_)));
        let (mut lost, mut good_left, mut bad_left) = (Vec::new(), Vec::new(), Vec::new());
        for (at, message) in self.messages.iter().enumerate() {
            if stored[at].is_some() || given_up[at].is_some() {
                continue;
            }
            match (has_ended_well || acked[at].is_some(), message.is_bad) {
                (true, _) => lost.push(message.id),
                (false, false) => good_left.push(message.id),
                (false, true) => bad_left.push(message.id),
            }
        }
        let lists = [
            ("lost", lost),
            ("out of order", self.overtaken()),
            ("good left behind", good_left),
            ("bad never given up", bad_left),
        ];
        let mut faults: Vec<String> = (lists.iter().filter(|(_, ids)| !ids.is_empty()))
            .map(|(what, ids)| format!("{what}: {} from id {}", ids.len(), ids[0]))
            .collect();
        if faults.is_empty() && !has_ended_well {
            faults.push("no good end: all is done, but the consumer did not return `Ok`".into());
        }
        faults
    }

    /// Every message is stored or kept as a dead letter, in order, and the consumer has ended.
    #[track_caller]
    pub fn assert_all_accounted_for(&self) {
        let faults = self.faults();
        assert!(faults.is_empty(), "{}; {self}", faults.join("; "));
    }

    /// Every good message is stored, in order, and just the bad ones are given up.
    #[track_caller]
    pub fn assert_all_right(&self) {
        let good = self.good_given_up();
        assert!(good.is_empty(), "good given up: {}, first {:?}; {self}", good.len(), good[0]);
        self.assert_all_accounted_for();
    }

    /// At least this share of the chosen messages were stored within `bound` of their publishing.
    #[track_caller]
    pub fn assert_stored_within(
        &self,
        bound: Duration,
        share: f64,
        chosen: impl Fn(&Message) -> bool,
    ) {
        let waits = self.waits(chosen);
        let (in_time, all) = (waits.partition_point(|wait| *wait <= bound), waits.len());
        let needed = (share * all as f64).ceil() as usize;
        let took = Some(waits[needed - 1]).filter(|wait| *wait < Duration::MAX);
        assert!(
            in_time >= needed,
            "{in_time} of {all} stored within {bound:?}, and {needed} took {took:?}; {self}"
        );
    }

    /// Every call and dead letter, a line each.
    pub fn trace(&self) -> String {
        let describe = |id: &u32| {
            let Message { key, tenant, is_bad, .. } = self.messages[*id as usize];
            format!("{id}(key {key}, tenant {tenant}{})", if is_bad { ", bad" } else { "" })
        };
        let calls = self.log.calls.iter().map(|call| {
            let rows: Vec<_> = call.ids.iter().map(describe).collect();
            let fault = call.fault.map_or("no fault".into(), |fault| format!("{fault:?}"));
            let took = call.ended.map_or("ever".into(), |end| format!("{:?}", end - call.at));
            (call.at, format!("call for {took}, {fault}: {}", rows.join(" ")))
        });
        let given_up =
            self.log.given_up.iter().map(|(at, id)| (*at, format!("GIVEN UP {}", describe(id))));
        let mut events: Vec<_> = given_up.chain(calls).collect();
        events.sort_by_key(|(at, _)| *at);
        let lines = events.iter().map(|(at, what)| format!("{:>10.3} {what}", at.as_secs_f64()));
        lines.collect::<Vec<_>>().join("\n")
    }
}

impl Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = match &self.end {
            End::Returned(Ok(_)) => "returned `Ok`".into(),
            End::Returned(Err(error)) => format!("returned the error \"{error}\""),
            End::OutOfTime => "ran out of time".into(),
            End::Stalled => "made no more progress".into(),
            End::OutOfCalls => "made too many calls".into(),
        };
        let (calls, given_up) = (self.log.calls.len(), self.log.given_up.len());
        write!(f, "[{}] {end} at {:.1?}, ", self.case, self.elapsed)?;
        write!(f, "with {} stored and {given_up} given up in {calls} calls", self.stored())
    }
}
