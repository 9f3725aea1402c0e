//! The account of the open pull requests, which share one inbox.
//!
//! The server deals messages out among the requests, and a message does not say which one it
//! answers. So the places that were asked for are numbered in one row, and each answer fills the
//! next: a message fills one, and the end of a request those that it left unused. A fetch is over
//! when its own places are filled, so whatever is on its way has a fetch to read it.

use std::fmt::{self, Display};
use std::time::Duration;

use tokio::time::Instant;

/// Requests that expire together are reported in any order, but within this time.
const SETTLING: Duration = Duration::from_millis(250);
/// For this long after the server has refused to let a request wait, only one is made at a time.
const CROWDED_FOR: Duration = Duration::from_secs(30);

/// One request. As text it is the last token of its reply subject.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pull {
    /// The number of its last place.
    last: u64,
    pub(super) batch: u64,
}

impl Pull {
    pub(super) fn of(subject: &str) -> Option<Self> {
        let (last, batch) = subject.rsplit('.').next()?.split_once('-')?;
        Some(Self { last: last.parse().ok()?, batch: batch.parse().ok()? })
    }
}

impl Display for Pull {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.last, self.batch)
    }
}

#[derive(Default)]
pub(super) struct Pulls {
    asked: u64,
    filled: u64,
    /// The ends of the requests up to this place no longer count.
    written_off: u64,
    /// When a request was seen to expire, and its last place.
    expired: Option<(Instant, u64)>,
    /// How often the client had connected at the last request.
    connects: u64,
    /// The size of the largest recent message.
    largest: usize,
    crowded_until: Option<Instant>,
    /// The next message is larger than a request may be.
    pub(super) is_blocked_by_size: bool,
}

impl Pulls {
    /// Asks for no more than are likely to fit in `bytes`. Old servers mishandle a redelivery that
    /// does not fit.
    pub(super) fn open(&mut self, wanted: usize, bytes: usize, connects: u64) -> Pull {
        if std::mem::replace(&mut self.connects, connects) != connects {
            self.write_off();
        }
        let batch = wanted.min(bytes / 2 / self.largest.max(1)).max(1) as u64;
        self.asked += batch;
        Pull { last: self.asked, batch }
    }

    pub(super) fn is_owed(&self, pull: Pull) -> bool {
        self.filled < pull.last
    }

    pub(super) fn is_latest(&self, pull: Pull) -> bool {
        self.asked == pull.last
    }

    pub(super) fn is_written_off(&self, pull: Pull) -> bool {
        pull.last <= self.written_off
    }

    pub(super) fn fill_with_message(&mut self, bytes: usize) {
        self.largest = bytes.max(self.largest - self.largest / 64);
        self.fill(1);
    }

    pub(super) fn fill(&mut self, places: u64) {
        self.filled = self.filled.saturating_add(places).min(self.asked);
    }

    /// Requests expire in order, so this one vouches for those before it, of which a server may
    /// have dropped one without a word.
    pub(super) fn note_expiry(&mut self, pull: Pull, now: Instant) {
        if let Some((_, last)) = self.expired.take_if(|(at, _)| now - *at >= SETTLING) {
            self.filled = self.filled.max(last);
        }
        self.expired.get_or_insert((now, pull.last));
    }

    /// Ends every open fetch, when there is no telling what is still to come.
    pub(super) fn write_off(&mut self) {
        (self.filled, self.written_off) = (self.asked, self.asked);
    }

    /// Ends this request, and leaves the later ones open.
    pub(super) fn write_off_up_to(&mut self, pull: Pull) {
        (self.filled, self.written_off) =
            (self.filled.max(pull.last), self.written_off.max(pull.last));
    }

    /// Returns whether that is news.
    pub(super) fn note_crowding(&mut self, now: Instant) -> bool {
        let was_crowded = self.is_crowded(now);
        self.crowded_until = Some(now + CROWDED_FOR);
        !was_crowded
    }

    pub(super) fn is_crowded(&self, now: Instant) -> bool {
        self.crowded_until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_fetch_lasts_until_every_request_is_answered() {
        let mut pulls = Pulls::default();
        let [first, second] = [4, 4].map(|wanted| pulls.open(wanted, 1000, 1));
        assert_eq!(Pull::of(&format!("_INBOX.a-b.{second}")), Some(second));
        // Two messages answer each request, the first expires, and two more complete the second.
        (0..4).for_each(|_| pulls.fill_with_message(10));
        assert!(!pulls.is_owed(first));
        pulls.fill(2);
        pulls.fill_with_message(10);
        assert!(pulls.is_owed(second));
        pulls.fill_with_message(100);
        assert!(!pulls.is_owed(second));

        // A stray message is not held against a later request, which suits the messages' size.
        pulls.fill_with_message(100);
        let third = pulls.open(50, 1000, 1);
        pulls.fill(4);
        assert!(third.batch == 5 && pulls.is_owed(third));
    }

    #[test]
    fn requests_that_are_lost_do_not_stay_on_the_account() {
        let (mut pulls, start) = (Pulls::default(), Instant::now());
        let [_dropped, second, third] = [9, 1, 1].map(|wanted| pulls.open(wanted, 1000, 1));
        for (pull, at) in [(second, start), (third, start + SETTLING)] {
            assert!(pulls.is_owed(second));
            pulls.note_expiry(pull, at);
            pulls.fill(1);
        }
        assert!(!pulls.is_owed(third));

        let [dropped, next] = [3, 1].map(|wanted| pulls.open(wanted, 1000, 1));
        pulls.write_off_up_to(dropped);
        assert!(!pulls.is_owed(dropped) && pulls.is_owed(next) && !pulls.is_written_off(next));

        let before = pulls.open(5, 1000, 1);
        let after = pulls.open(5, 1000, 2);
        assert!(pulls.is_written_off(before) && !pulls.is_owed(before) && pulls.is_owed(after));
    }
}
