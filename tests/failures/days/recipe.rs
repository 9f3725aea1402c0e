//! A bad day, drawn from a seed: the consumer, its traffic, its bad messages and its outages.

use std::ops::Range;
use std::time::Duration;

use pushpace::Batch;

use crate::dice::Dice;
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Labels {
    None,
    /// Outages are `unavailable`, and bad messages `permanent`.
    Right,
    AllUnavailable,
}

#[derive(Clone, Copy, Debug)]
enum Traffic {
    Backlog,
    /// At random times, this far apart on average.
    Steady(Duration),
    Bursts {
        size: u32,
        apart: Duration,
    },
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    Whole,
    /// This share of the calls fails, by chance.
    SomeCalls(f64),
    /// This share of the rows of each call fails, by chance.
    SomeRows(f64),
    /// This share of the tenants is down, and at least one.
    SomeTenants(f64),
    /// This share of the keys is down. It comes only with labels, since without one nothing tells
    /// such messages from bad ones.
    SomeKeys(f64),
    Flaps {
        down: Duration,
        up: Duration,
    },
    /// Each call hangs until the client's own timeout.
    TimesOut(Duration),
    /// Each call hangs until the outage ends, and fails then.
    Hangs,
    /// A call that begins during the outage never returns.
    NeverReturns,
}

#[derive(Clone, Debug)]
struct Outage {
    shape: Shape,
    during: Range<Duration>,
}

#[derive(Clone, Debug)]
pub struct Day {
    seed: u64,
    way: Way,
    round_trip: Duration,
    workers: u32,
    service: Duration,
    /// How long a call takes that finds the store down.
    refusal: Duration,
    batches: Option<(Batch, Answers)>,
    keys: Option<u32>,
    tenants: Option<u32>,
    /// Whether a few keys or tenants have most of the messages.
    is_skewed: bool,
    count: u32,
    traffic: Traffic,
    labels: Labels,
    /// The ids of the bad messages.
    bad: Vec<Range<u32>>,
    poison: Fault,
    outages: Vec<Outage>,
}

impl Day {
    pub fn random(seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        let workers = if dice.chance(0.2) { 1 } else { dice.spread(2.0, 65.0) as u32 };
        let service = dice.seconds(0.002, 0.5);
        let keys = [None, Some(dice.spread(1.0, 17.0)), Some(dice.spread(50.0, 5000.0))];
        let keys = dice.pick(&keys).map(|keys| keys as u32);
        let batches = dice.chance(0.35).then(|| Self::random_batches(&mut dice, keys.is_some()));
        let tenants = dice.chance(0.35).then(|| dice.spread(2.0, 200.0) as u32);

        let at_full_rate = service / workers.min(keys.unwrap_or(workers));
        let (heavy, thin) = (dice.spread(300.0, 5000.0) as u32, dice.spread(5.0, 200.0) as u32);
        let (size, apart) = (dice.spread(20.0, 500.0) as u32, dice.seconds(5.0, 300.0));
        let traffics = [
            (heavy, Traffic::Backlog),
            (heavy, Traffic::Steady(at_full_rate.div_f64(dice.spread(0.05, 1.5)))),
            (heavy, Traffic::Bursts { size, apart }),
            (thin, Traffic::Steady(dice.seconds(2.0, 120.0))),
        ];
        let (count, traffic) = dice.pick(&traffics);
        let busy_for = (at_full_rate * count).max(match traffic {
            Traffic::Backlog => Duration::ZERO,
            Traffic::Steady(gap) => gap * count,
            Traffic::Bursts { size, apart } => apart * (count / size),
        });

        let labels =
            dice.pick(&[Labels::None, Labels::None, Labels::Right, Labels::AllUnavailable]);
        let poison = match labels {
            Labels::None if dice.chance(0.15) => Fault::Panic,
            Labels::None => Fault::Unlabelled,
            Labels::Right => Fault::Permanent,
            Labels::AllUnavailable => Fault::Unavailable,
        };
        let mut day = Self {
            seed,
            way: dice.pick(&[Way::Pull, Way::Pull, Way::Stream, Way::Sender]),
            round_trip: dice.pick(&[ms(0), ms(2), ms(40)]),
            workers,
            service,
            refusal: dice.pick(&[ms(1), service]),
            batches,
            keys,
            tenants,
            is_skewed: dice.chance(0.3),
            count,
            traffic,
            labels,
            bad: Self::random_bad(&mut dice, count),
            poison,
            outages: Vec::new(),
        };
        let outages = dice.pick(&[0, 1, 1, 1, 2, 2, 3]);
        day.outages = (0..outages).map(|_| day.random_outage(&mut dice, busy_for)).collect();
        day
    }

    fn random_batches(dice: &mut Dice, is_keyed: bool) -> (Batch, Answers) {
        let size = dice.spread(2.0, 500.0) as usize;
        let batch = dice.pick(&[Batch::fixed(size), Batch::up_to(size)]);
        let batch = if dice.chance(0.3) { batch.linger(dice.seconds(0.005, 2.0)) } else { batch };
        let answers = [Answers::Whole, Answers::Whole, Answers::PerItem, Answers::FailingFollowers];
        (batch, dice.pick(&answers[..if is_keyed { 4 } else { 3 }]))
    }

    fn random_bad(dice: &mut Dice, count: u32) -> Vec<Range<u32>> {
        let alone = if dice.chance(0.65) { dice.spread(1.0, 20.0) as usize } else { 0 };
        let mut lengths = vec![1; alone.min(count as usize / 4)];
        for _ in 0..dice.pick(&[0, 0, 0, 1, 1, 2]) {
            lengths.push((dice.spread(2.0, 300.0) as u32).min(count / 2));
        }
        let place = |length: u32| {
            // The very first and last messages have no successes on one side of them.
            let start = match dice.below(10) {
                0 => 0,
                1 => count - length,
                _ => dice.below(count - length),
            };
            start..start + length
        };
        lengths.into_iter().map(place).collect()
    }

    fn random_outage(&self, dice: &mut Dice, busy_for: Duration) -> Outage {
        let mut shapes = vec![
            Shape::Whole,
            Shape::Whole,
            Shape::Whole,
            Shape::SomeCalls(dice.between(0.02, 0.95)),
            Shape::SomeRows(dice.spread(0.01, 0.6)),
            Shape::Flaps { down: dice.seconds(0.5, 120.0), up: dice.seconds(0.5, 60.0) },
            Shape::Flaps { down: dice.seconds(0.1, 10.0), up: dice.seconds(0.1, 10.0) },
            Shape::TimesOut(dice.seconds(1.0, 60.0)),
            Shape::Hangs,
            Shape::NeverReturns,
        ];
        if self.tenants.is_some() {
            shapes.extend([Shape::SomeTenants(dice.spread(0.01, 0.6)); 5]);
        }
        if self.labels != Labels::None {
            shapes.push(Shape::SomeKeys(dice.spread(0.01, 0.5)));
        }
        let starts =
            if dice.chance(0.1) { secs(0) } else { busy_for.mul_f64(dice.between(0.0, 1.0)) };
        let longest = if dice.chance(0.1) { 7200.0 } else { 2400.0 };
        let lasts =
            if dice.chance(0.3) { dice.seconds(0.5, 30.0) } else { dice.seconds(30.0, longest) };
        Outage { shape: dice.pick(&shapes), during: starts..starts + lasts }
    }

    fn messages(&self) -> Vec<Message> {
        let (mut dice, mut due) = (Dice::new(!self.seed), Duration::ZERO);
        messages(self.count, |it| {
            let mut one_of = |count: u32| match self.is_skewed {
                true => (dice.spread(1.0, f64::from(count + 1)) as u32 - 1).min(count - 1),
                false => dice.below(count),
            };
            // A key belongs to one tenant.
            (it.key, it.tenant) = match (self.keys, self.tenants.unwrap_or(1)) {
                (Some(keys), tenants) => {
                    let key = one_of(keys);
                    (key, key % tenants)
                }
                (None, tenants) => (it.id, one_of(tenants)),
            };
            due = match self.traffic {
                Traffic::Backlog => due,
                Traffic::Steady(gap) => due + gap.mul_f64(-dice.between(1e-6, 1.0).ln()),
                Traffic::Bursts { size, apart } => apart * (it.id / size),
            };
            it.due = due;
            it.is_bad = self.bad.iter().any(|run| run.contains(&it.id));
        })
    }

    /// What an outage does to a request, if anything.
    fn trouble(&self, outage: &Outage, request: Request, dice: &mut Dice) -> Option<Reply> {
        let Request { now, message, call, .. } = request;
        if !outage.during.contains(&now) {
            return None;
        }
        let fault =
            if self.labels == Labels::None { Fault::Unlabelled } else { Fault::Unavailable };
        let row = Reply::failing(fault).after(self.refusal);
        let whole = row.for_the_call();
        let is_among = |number: u32, share| Dice::for_one(!self.seed, number).chance(share);
        match outage.shape {
            Shape::Whole => Some(whole),
            Shape::SomeCalls(share) => dice.chance(share).then_some(whole),
            // A call that is all or nothing has no rows that fail alone.
            Shape::SomeRows(share) if matches!(self.batches, Some((_, Answers::Whole))) => {
                dice.chance(share).then_some(whole)
            }
            Shape::SomeRows(share) => Dice::for_one(self.seed << 20 ^ u64::from(call), message.id)
                .chance(share)
                .then_some(row),
            Shape::SomeTenants(share) => {
                (message.tenant == 0 || is_among(message.tenant, share)).then_some(row)
            }
            Shape::SomeKeys(share) => is_among(message.key, share).then_some(row),
            Shape::Flaps { down, up } => {
                let into_turn = (now - outage.during.start).as_millis() % (down + up).as_millis();
                (into_turn < down.as_millis()).then_some(whole)
            }
            Shape::TimesOut(timeout) => Some(whole.after(timeout)),
            Shape::Hangs => Some(whole.after(outage.during.end - now)),
            Shape::NeverReturns => Some(Reply::NEVER),
        }
    }

    fn reply(&self, request: Request) -> Reply {
        let mut dice = Dice::for_one(self.seed, request.call);
        let usual = request.refusing_bad(self.poison).after(dice.around(self.service));
        self.outages.iter().find_map(|it| self.trouble(it, request, &mut dice)).unwrap_or(usual)
    }

    /// The consumer has two days, and is cut off sooner if it neither stores nor gives up a
    /// message for three hours more than the outages last.
    pub fn run(&self) -> Record {
        let mut rig = Rig::new(self.way).workers(self.workers as usize).keyed(self.keys.is_some());
        if self.tenants.is_some() {
            rig = rig.tenants();
        }
        if let Some((batch, answers)) = self.batches {
            rig = rig.batches(batch, answers);
        }
        let down_for: Duration =
            self.outages.iter().map(|it| it.during.end - it.during.start).sum();
        let rig = rig.round_trip(self.round_trip).limit(hours(48)).patience(hours(3) + down_for);
        let day = self.clone();
        rig.run(&self.messages(), move |request| day.reply(request))
    }
}
