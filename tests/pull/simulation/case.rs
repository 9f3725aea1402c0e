//! One random case: a broker, a fleet, a load and a list of faults.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::support::*;

/// A message that fails on this attempt is dead-lettered.
pub const ATTEMPTS: u32 = 4;
/// The heaviest message.
pub const HEAVIEST: u64 = 100;
/// Faults begin, and messages are published, within this time.
const SPAN: Duration = secs(90);

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub id: usize,
    pub published: Duration,
    pub key: u64,
    pub weight: u64,
    pub service: Duration,
    /// How many of its runs fail before one succeeds.
    pub failures: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct BrokerKind {
    /// Without one, messages come back when their connection ends, as on RabbitMQ.
    pub lease: Option<Duration>,
    pub extends_leases: bool,
    pub delays_retries: bool,
    pub round_trip: Duration,
    /// The most messages in one request of any kind, as on SQS.
    pub per_request: usize,
    pub max_fetches: usize,
    pub long_poll: Duration,
    /// How long a client waits on a dead link.
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Fleet {
    pub replicas: usize,
    pub workers: usize,
    pub capacity: usize,
    pub weight_capacity: Option<u64>,
    pub is_keyed: bool,
    pub policy: usize,
    /// The most messages in one call of the handler.
    pub batch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkFault {
    Refuses,
    Hangs,
    SlowAcks(Duration),
    /// Verdicts and extensions never arrive.
    LosesAcks,
    /// They arrive, and the client never hears so.
    LosesReplies,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    Link(LinkFault),
    /// The whole broker is away, and its successor has missed the last second of acknowledgements.
    Failover,
    /// The broker ends the replica's leases early, and does not say so.
    Lapse,
    /// The broker takes the replica's messages back, and says so.
    Revocation,
    /// The replica's controller pauses it.
    Pause,
    /// What the handlers call is down, and they say so.
    DependencyDown,
    Crash,
    Shutdown,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub at: Duration,
    pub lasts: Duration,
    pub replica: usize,
    pub kind: FaultKind,
}

impl Fault {
    pub fn covers(&self, now: Duration) -> bool {
        (self.at..self.at + self.lasts).contains(&now)
    }
}

#[derive(Clone, Debug)]
pub struct Case {
    pub broker: BrokerKind,
    pub fleet: Fleet,
    pub faults: Vec<Fault>,
    pub messages: Vec<Message>,
}

struct Dice(Pcg64);

impl Dice {
    fn chance(&mut self, probability: f64) -> bool {
        self.0.random_bool(probability)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    /// Uniform in its logarithm, so that small values are tried as often as large ones.
    fn scale(&mut self, range: RangeInclusive<u64>) -> u64 {
        let (low, high) = (*range.start() as f64, *range.end() as f64 + 1.0);
        ((low * (high / low).powf(self.0.random())) as u64).min(*range.end())
    }

    fn moment(&mut self) -> Duration {
        ms(self.0.random_range(0..SPAN.as_millis() as u64))
    }
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let dice = &mut Dice(Pcg64::seed_from_u64(seed));
        let broker = BrokerKind {
            lease: dice.chance(0.85).then(|| secs(dice.scale(3..=120))),
            extends_leases: dice.chance(0.85),
            delays_retries: dice.chance(0.7),
            round_trip: ms(2 * dice.scale(1..=50)),
            per_request: dice.pick(&[10, usize::MAX, usize::MAX]),
            max_fetches: dice.pick(&[1, 4, 16]),
            long_poll: secs(dice.scale(1..=5)),
            timeout: secs(dice.scale(1..=10)),
        };
        let fleet = Fleet {
            replicas: dice.scale(1..=50) as usize,
            workers: dice.scale(1..=32) as usize,
            capacity: dice.pick(&[0, 8, 100, 1024, 1024]),
            weight_capacity: dice.chance(0.3).then(|| HEAVIEST * dice.scale(4..=100)),
            // A key is refused where a message cannot be held.
            is_keyed: dice.chance(0.4) && (broker.lease.is_none() || broker.extends_leases),
            policy: dice.0.random_range(0..POLICIES),
            // Without retries in place, a message would share the failures of its batch.
            batch: if broker.extends_leases { dice.pick(&[1, 1, 1, 8]) } else { 1 },
        };
        let messages = load(dice, &broker, &fleet);
        Self { faults: faults(dice, &fleet), broker, fleet, messages }
    }

    /// The spans in which this replica may be unable to start anything.
    pub fn halts(&self, replica: usize) -> impl Iterator<Item = (Duration, Duration)> {
        self.faults.iter().filter_map(move |fault| match fault.kind {
            FaultKind::Pause if fault.replica == replica => {
                Some((fault.at, fault.at + fault.lasts))
            }
            // It may hear of the outage only at the end of its longest job, and returns gradually.
            FaultKind::DependencyDown => Some((fault.at, fault.at + fault.lasts + secs(400))),
            _ => None,
        })
    }

    /// Whether a consumer can keep a message for as long as it likes.
    pub fn can_hold(&self) -> bool {
        self.broker.lease.is_none() || self.broker.extends_leases
    }
}

/// A few waves of messages, each with its own speed.
fn load(dice: &mut Dice, broker: &BrokerKind, fleet: &Fleet) -> Vec<Message> {
    let (keys, mut messages) = (dice.scale(1..=500), Vec::new());
    // Under a lease that cannot be extended, a longer job could never be settled in time.
    let longest = broker.lease.filter(|_| !broker.extends_leases).map_or(secs(200), |it| it / 5);
    let parallel = (fleet.workers * fleet.replicas) as u64;
    let parallel = if fleet.is_keyed { parallel.min(keys) } else { parallel };
    for _ in 0..dice.scale(2..=5) {
        let usual = if dice.chance(0.7) { dice.scale(1..=100) } else { dice.scale(100..=100_000) };
        let count = dice.scale(30..=1500).min(1 + parallel * 60_000 / usual);
        let (start, gap) = (dice.moment(), ms(dice.pick(&[0, 0, 1, 20])));
        let (is_steady, failing) = (dice.chance(0.5), dice.pick(&[0.0, 0.0, 0.02]));
        for place in 0..count as u32 {
            let service = if is_steady { usual } else { dice.scale(usual.div_ceil(8)..=4 * usual) };
            messages.push(Message {
                id: 0,
                published: start + gap * place,
                key: dice.0.random_range(0..keys),
                weight: dice.0.random_range(1..=HEAVIEST),
                service: ms(service).min(longest),
                failures: if dice.chance(failing) { dice.pick(&[1, 2, u32::MAX]) } else { 0 },
            });
        }
    }
    messages.sort_by_key(|message| message.published);
    messages.into_iter().enumerate().map(|(id, message)| Message { id, ..message }).collect()
}

fn faults(dice: &mut Dice, fleet: &Fleet) -> Vec<Fault> {
    // A graceful restart promises more than the other faults, so some cases have nothing else.
    let is_graceful = dice.chance(0.25);
    let count = dice.scale(1..=6 + fleet.replicas as u64);
    let fault = |_| {
        let kinds = [
            FaultKind::Link(LinkFault::Refuses),
            FaultKind::Link(LinkFault::Hangs),
            FaultKind::Link(LinkFault::SlowAcks(ms(dice.scale(50..=3000)))),
            FaultKind::Link(LinkFault::LosesAcks),
            FaultKind::Link(LinkFault::LosesReplies),
            FaultKind::Failover,
            FaultKind::Lapse,
            FaultKind::Revocation,
            FaultKind::Pause,
            FaultKind::DependencyDown,
            FaultKind::Crash,
            FaultKind::Shutdown,
        ];
        Fault {
            at: dice.moment(),
            lasts: ms(dice.scale(500..=60_000)),
            replica: dice.0.random_range(0..fleet.replicas),
            kind: if is_graceful { FaultKind::Shutdown } else { dice.pick(&kinds) },
        }
    };
    let mut faults: Vec<Fault> = (0..count).map(fault).collect();
    faults.sort_by_key(|fault| fault.at);
    faults
}
