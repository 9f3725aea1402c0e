//! A replay's source: it passes on the letters that are wanted, keeps the others out of the way,
//! and finds the end.

use std::fmt::{self, Debug};
use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use super::aside::Aside;
use super::counts::DeadLetterCounts;
use super::filter::Replay;
use super::letter::DeadLetter;
use super::place::{DeadLetterPlace, Raw, Receipt};
use crate::runtime::pull::{
    Delivery, Fetch, Notice, Settlement, Source, SourceError, Terms, Verdict,
};

/// How many letters a count asks for at a time.
const PAGE: usize = 1024;
/// How often a count looks after its leases, as a consumer's questions about the backlog do.
const UPKEEP: Duration = Duration::from_secs(1);
const HELD_BY_OTHERS: &str = "another reader holds some of the dead letters";

type Letter<P> = DeadLetter<<P as DeadLetterPlace>::Message>;

fn too_many(aside: usize) -> SourceError {
    SourceError::fatal(format!(
        "the broker cannot hold {aside} dead letters aside for as long as it takes to read the \
         rest: replay them with a wider filter"
    ))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Exhausted,
    /// Nothing has come for longer than a lease, so what is left is held by a reader that lives.
    /// Two that waited for each other's letters would never end.
    Quiet,
}

struct State<R> {
    aside: Aside<R>,
    /// Unwanted letters of a log, yet to be acknowledged.
    to_pass: Vec<R>,
    /// The letters of a log that a count has passed.
    passed: DeadLetterCounts,
    /// When an old letter last came or was settled, and how often that has happened.
    last_change: Instant,
    changes: u64,
    end: Option<End>,
}

impl<R> State<R> {
    fn note_change(&mut self) {
        (self.last_change, self.changes, self.end) = (Instant::now(), self.changes + 1, None);
    }
}

/// The dead letters that a [`Replay`] chooses, as a [`Source`] for a consumer. It comes from a
/// source's `replay`.
///
/// Run one replay of a place at a time. If another reader keeps some letters from it for twice
/// their lease, it ends with an error that says so.
pub struct Replayed<P: DeadLetterPlace> {
    place: P,
    replay: Replay,
    terms: Terms,
    is_counting: bool,
    state: Mutex<State<Receipt<P>>>,
    /// A source takes settlements and extensions one call at a time.
    turn: tokio::sync::Mutex<()>,
}

impl<P: DeadLetterPlace> Replayed<P> {
    /// Replays the letters of this place that match.
    pub fn new(place: P, replay: Replay) -> Self {
        let terms = place.source().terms();
        let state = State {
            aside: Aside::new(terms.lease),
            to_pass: Vec::new(),
            passed: DeadLetterCounts::default(),
            last_change: Instant::now(),
            changes: 0,
            end: None,
        };
        let state = Mutex::new(state);
        Self { place, replay, terms, is_counting: false, state, turn: <_>::default() }
    }

    /// Counts the letters of this place that match, leaves them all there, and closes its source.
    /// A [log](DeadLetterPlace::is_log) must be opened at a position that no replay uses.
    ///
    /// # Errors
    ///
    /// If a call to the broker fails, or another reader keeps some letters from being counted.
    pub async fn count(place: P, replay: Replay) -> Result<DeadLetterCounts, SourceError> {
        let this = Self { is_counting: true, ..Self::new(place, replay) };
        let reading = async {
            let fetch = Fetch::detached(PAGE.min(this.terms.max_credit));
            while !this.has_ended() {
                this.fetch(&fetch).await?;
                // A source that never waits must not keep the thread.
                tokio::task::yield_now().await;
            }
            Ok(())
        };
        let keeping = async {
            loop {
                sleep(this.terms.lease.map_or(UPKEEP, |lease| UPKEEP.min(lease / 8))).await;
                this.extend_aside().await?;
            }
        };
        let read: Result<(), SourceError> =
            select(pin!(reading), pin!(keeping)).await.factor_first().0;
        let mut counts = this.state.lock().passed.clone();
        this.state.lock().aside.count_into(&mut counts);
        read.and(this.close().await).map(|()| counts)
    }

    /// Returns the letter if it is to be replayed.
    fn sort(
        &self,
        delivery: Delivery<Raw<P>, Receipt<P>>,
    ) -> Option<Delivery<Letter<P>, Receipt<P>>> {
        let receipt = delivery.receipt().clone();
        if self.place.is_new(&receipt) {
            self.state.lock().aside.add(receipt, None);
            return None;
        }
        let delivery = delivery.map(|copy| self.place.open(copy, &receipt));
        let matches = self.replay.matches(delivery.message());
        let mut state = self.state.lock();
        state.note_change();
        if matches && !self.is_counting {
            // Earlier counts and replays were deliveries, but no attempts. They can be left out
            // as long as this replay's own retries are made in place.
            let can_hold = self.terms.lease.is_none() || self.terms.extends_leases;
            return Some(if can_hold { delivery.with_attempt(1) } else { delivery });
        }
        let counted = matches.then(|| delivery.message.map(drop));
        if self.place.is_log() {
            counted.iter().for_each(|letter| state.passed.add(letter));
            state.to_pass.push(receipt);
        } else {
            state.aside.add(receipt, counted);
        }
        None
    }

    /// The state, without the letters whose hold has ended.
    fn fresh_state(&self) -> MutexGuard<'_, State<Receipt<P>>> {
        let mut state = self.state.lock();
        state.aside.forget_lapsed(|receipt| self.place.source().is_revoked(receipt));
        state
    }

    async fn answer(&self, receipts: &[Receipt<P>], verdict: Verdict) -> Result<(), SourceError> {
        if receipts.is_empty() {
            return Ok(());
        }
        let batch = Vec::from_iter(receipts.iter().map(|it| Settlement::new(it.clone(), verdict)));
        let _turn = self.turn.lock().await;
        self.place.source().settle(&batch).await
    }

    async fn pass_over(&self) -> Result<(), SourceError> {
        let receipts = std::mem::take(&mut self.state.lock().to_pass);
        let answered = self.answer(&receipts, Verdict::Ack).await;
        answered.inspect_err(|_| self.state.lock().to_pass.extend(receipts))
    }

    async fn extend_aside(&self) -> Result<(), SourceError> {
        if self.terms.extends_leases && self.fresh_state().aside.needs_extension() {
            let (asked, receipts) = (Instant::now(), self.state.lock().aside.receipts());
            self.extend(&receipts).await?;
            self.state.lock().aside.renew(asked);
        }
        Ok(())
    }

    /// `changes` is the count from before the fetch that brought no old letter.
    async fn look_for_end(&self, changes: u64) -> Result<(), SourceError> {
        let aside = self.fresh_state().aside.len();
        let is_exhausted = self.place.is_exhausted(aside as u64).await?;
        if !is_exhausted && self.terms.max_unsettled.is_some_and(|most| aside >= most) {
            return Err(too_many(aside));
        }
        let mut state = self.state.lock();
        let quiet = state.last_change.elapsed();
        let is_quiet = self.terms.lease.is_some_and(|lease| quiet > lease.saturating_mul(2));
        if state.changes == changes {
            state.end = is_exhausted.then_some(End::Exhausted).or(is_quiet.then_some(End::Quiet));
        }
        Ok(())
    }
}

impl<P: DeadLetterPlace> Source for Replayed<P> {
    type Message = Letter<P>;
    type Receipt = Receipt<P>;

    fn terms(&self) -> Terms {
        self.terms.retries_in_place(true)
    }

    async fn fetch(&self, fetch: &Fetch<Letter<P>, Receipt<P>>) -> Result<(), SourceError> {
        let credit = fetch.credit();
        // It reads on past unwanted letters, lest the consumer take the place for empty.
        while fetch.credit() == credit && fetch.stopped().now_or_never().is_none() {
            let (changes, aside) = {
                let state = self.state.lock();
                if state.aside.is_overrun() {
                    return Err(too_many(state.aside.len()));
                }
                (state.changes, state.aside.len())
            };
            let fetched = fetch
                .through(self.place.source(), aside, |delivery| match delivery.transpose() {
                    Ok(delivery) => self.sort(delivery).map(|letter| letter.map(Ok)),
                    Err(undecoded) => Some(undecoded.map(Err)),
                })
                .await;
            // The time that the broker is away says nothing about other readers.
            fetched.inspect_err(|_| self.state.lock().note_change())?;
            self.pass_over().await?;
            if self.state.lock().changes == changes {
                return self.look_for_end(changes).await;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt<P>>]) -> Result<(), SourceError> {
        let _turn = self.turn.lock().await;
        let settled = self.place.settle(batch).await;
        // A letter that has gone back must come again before the end.
        self.state.lock().note_change();
        settled
    }

    async fn extend(&self, receipts: &[Receipt<P>]) -> Result<(), SourceError> {
        let _turn = self.turn.lock().await;
        self.place.source().extend(receipts).await
    }

    fn copy(&self, letter: &Letter<P>) -> Option<Letter<P>> {
        Some(letter.clone())
    }

    fn is_revoked(&self, receipt: &Receipt<P>) -> bool {
        self.place.source().is_revoked(receipt)
    }

    /// The one call that a consumer makes regularly, even while it fetches nothing. So the leases
    /// of the letters that are set aside are kept here, and a failure is tried again at the next.
    async fn backlog(&self) -> Option<u64> {
        self.extend_aside().await.ok();
        self.place.source().backlog().await
    }

    fn position(&self, receipt: &Receipt<P>) -> Option<String> {
        self.place.source().position(receipt)
    }

    fn traceparent(&self, receipt: &Receipt<P>) -> Option<String> {
        self.place.source().traceparent(receipt)
    }

    fn notices(&self) -> Vec<Notice> {
        self.place.source().notices()
    }

    fn has_ended(&self) -> bool {
        self.state.lock().end.is_some()
    }

    async fn close(&self) -> Result<(), SourceError> {
        let passed = self.pass_over().await;
        let aside = self.fresh_state().aside.receipts();
        let handed_back = self.answer(&aside, Verdict::HandBack).await;
        passed.and(handed_back).and(self.place.source().close().await)?;
        match self.state.lock().end {
            Some(End::Quiet) => Err(SourceError::transient(HELD_BY_OTHERS)),
            _ => Ok(()),
        }
    }
}

impl<P: DeadLetterPlace> Debug for Replayed<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Replayed").field(&self.replay).finish()
    }
}
