//! The broker, which also keeps the history that the checks read.

use std::collections::BTreeSet;
use std::time::Duration;

use pushpace::pull::Verdict;
use tokio::time::Instant;

use super::case::{Case, Message};
use crate::support::*;

/// One run of one replica's process.
#[derive(Debug)]
pub struct Process {
    pub replica: usize,
    pub began: Duration,
    /// When it crashed or was told to stop.
    pub stopped: Option<Duration>,
    pub ended: Option<Duration>,
    pub crashed: bool,
    pub closes: u32,
    /// When each of its calls began.
    pub calls: Vec<Duration>,
    /// The spans in which a fault of its link or of the broker held up one of its calls.
    pub troubles: Vec<(Duration, Duration)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LoanEnd {
    Settled(Verdict),
    /// Its lease ran out.
    Lapsed,
    /// The broker took it back and told the consumer.
    Revoked,
    /// The broker took it back, and the consumer could not know.
    Forgotten,
}

#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub started: Duration,
    /// When it ended or was dropped, and whether it succeeded.
    pub ended: Option<(Duration, bool)>,
    /// Its place among all starts, which orders those of one instant.
    pub turn: usize,
}

/// One delivery of a message. The receipt has its index.
#[derive(Debug)]
pub struct Loan {
    pub message: usize,
    pub process: usize,
    pub attempt: u32,
    pub available: Duration,
    pub lent: Duration,
    pub received: Option<Duration>,
    pub renewed: Duration,
    pub runs: Vec<Run>,
    pub ended: Option<(Duration, LoanEnd)>,
    /// The first verdict that the consumer sent, when, and its place among all verdicts.
    pub answered: Option<(Duration, Verdict, usize)>,
    /// When the consumer dropped the message, and the receipt. It drops that with no verdict if it
    /// thinks that the lease is over.
    pub message_dropped: Option<Duration>,
    pub receipt_dropped: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub struct Fate {
    pub deliveries: u32,
    pub available: Duration,
    pub loan: Option<usize>,
    pub tries: u32,
    pub finished: Option<(Duration, Verdict)>,
}

pub struct Broker {
    epoch: Instant,
    lease: Option<Duration>,
    available: BTreeSet<usize>,
    /// Messages that are not yet published, or wait for a retry.
    delayed: BTreeSet<(Duration, usize)>,
    /// Loans that are open, by when they were last renewed.
    open: BTreeSet<(Duration, usize)>,
    turns: usize,
    pub unfinished: usize,
    pub fates: Vec<Fate>,
    pub loans: Vec<Loan>,
    pub processes: Vec<Process>,
}

impl Broker {
    pub fn new(case: &Case) -> Self {
        Self {
            epoch: Instant::now(),
            lease: case.broker.lease,
            available: BTreeSet::new(),
            delayed: case.messages.iter().map(|message| (message.published, message.id)).collect(),
            open: BTreeSet::new(),
            turns: 0,
            unfinished: case.messages.len(),
            fates: vec![Fate::default(); case.messages.len()],
            loans: Vec::new(),
            processes: Vec::new(),
        }
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    pub fn connect(&mut self, replica: usize) -> usize {
        self.processes.push(Process {
            replica,
            began: self.now(),
            stopped: None,
            ended: None,
            crashed: false,
            closes: 0,
            calls: Vec::new(),
            troubles: Vec::new(),
        });
        self.processes.len() - 1
    }

    /// When a message may next become available by itself.
    pub fn next_change(&self) -> Option<Duration> {
        let lapse = self.open.first().zip(self.lease).map(|(loan, lease)| loan.0 + lease);
        lapse.into_iter().chain(self.delayed.first().map(|delay| delay.0)).min()
    }

    pub fn backlog(&mut self) -> usize {
        let now = self.now();
        while let Some((&(renewed, loan), lease)) = self.open.first().zip(self.lease)
            && renewed + lease <= now
        {
            self.release(loan, renewed + lease, LoanEnd::Lapsed, Duration::ZERO);
        }
        while let Some(&(due, message)) = self.delayed.first().filter(|delay| delay.0 <= now) {
            self.delayed.pop_first();
            if self.fates[message].finished.is_none() {
                self.fates[message].available = due;
                self.available.insert(message);
            }
        }
        self.available.len()
    }

    pub fn lend(&mut self, process: usize, credit: usize) -> Vec<usize> {
        let (first, now) = (self.loans.len(), self.now());
        for _ in 0..self.backlog().min(credit) {
            let message = self.available.pop_first().unwrap();
            let fate = &mut self.fates[message];
            fate.deliveries += 1;
            fate.loan = Some(self.loans.len());
            self.open.insert((now, self.loans.len()));
            self.loans.push(Loan {
                message,
                process,
                attempt: fate.deliveries,
                available: fate.available,
                lent: now,
                received: None,
                renewed: now,
                runs: Vec::new(),
                ended: None,
                answered: None,
                message_dropped: None,
                receipt_dropped: None,
            });
        }
        (first..self.loans.len()).collect()
    }

    pub fn extend(&mut self, loan: usize) {
        self.backlog();
        if self.open.remove(&(self.loans[loan].renewed, loan)) {
            self.loans[loan].renewed = self.now();
            self.open.insert((self.now(), loan));
        }
    }

    pub fn note_answer(&mut self, loan: usize, verdict: Verdict) {
        self.turns += 1;
        let answer = (self.now(), verdict, self.turns);
        self.loans[loan].answered.get_or_insert(answer);
    }

    /// Under a lease, a late acknowledgement still counts, as on NATS.
    pub fn settle(&mut self, loan: usize, verdict: Verdict, delay: Duration) {
        self.backlog();
        let (now, message) = (self.now(), self.loans[loan].message);
        let is_open = self.loans[loan].ended.is_none();
        if is_open {
            self.release(loan, now, LoanEnd::Settled(verdict), delay);
        }
        let is_final = matches!(verdict, Verdict::Ack | Verdict::DeadLetter);
        if is_final && (is_open || self.lease.is_some()) && self.fates[message].finished.is_none() {
            self.fates[message].finished = Some((now, verdict));
            self.available.remove(&message);
            self.unfinished -= 1;
        }
    }

    pub fn take_back(&mut self, process: usize, how: LoanEnd) {
        self.backlog();
        let open = self.open.iter().map(|&(_, loan)| loan);
        for loan in open.filter(|&loan| self.loans[loan].process == process).collect::<Vec<_>>() {
            self.release(loan, self.now(), how, Duration::ZERO);
        }
    }

    pub fn forget_recent_acks(&mut self) {
        let now = self.now();
        for (message, fate) in self.fates.iter_mut().enumerate() {
            if fate.finished.take_if(|(at, _)| now - *at < secs(1)).is_some() {
                self.unfinished += 1;
                if fate.loan.is_none() {
                    self.delayed.insert((now, message));
                }
            }
        }
    }

    /// Returns the run's place among those of its loan.
    pub fn start(&mut self, loan: usize) -> usize {
        self.turns += 1;
        let run = Run { started: self.now(), ended: None, turn: self.turns };
        self.loans[loan].runs.push(run);
        self.loans[loan].runs.len() - 1
    }

    /// Whether the message gets through this time.
    pub fn try_message(&mut self, message: &Message) -> bool {
        self.fates[message.id].tries += 1;
        self.fates[message.id].tries > message.failures
    }

    fn release(&mut self, index: usize, at: Duration, how: LoanEnd, delay: Duration) {
        let loan = &mut self.loans[index];
        loan.ended = Some((at, how));
        self.open.remove(&(loan.renewed, index));
        self.fates[loan.message].loan = None;
        self.delayed.insert((at + delay, loan.message));
    }
}
