//! Seeded random cases of outages, dead tenants, unknown quotas, stated rates and crowded dependencies.
//!
//! `PUSHPACE_SEEDS=1000..1200` runs other seeds than the few below. With `--nocapture` each test
//! then prints the spread of its figures, and names each case that misses a bound.

use std::collections::HashMap;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pushpace::{CircuitBreaker, HandlerError, Outcome, RateLimit};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use crate::rig::*;

struct Dice(Pcg64Mcg);

impl Dice {
    fn new(seed: u64) -> Self {
        Self(Pcg64Mcg::seed_from_u64(seed))
    }

    /// As likely in each decade.
    fn spread(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.random())
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(..choices.len())]
    }

    fn chance(&mut self, share: f64) -> bool {
        self.0.random_bool(share)
    }

    /// From half to one and a half times the mean.
    fn around(&mut self, mean: Duration) -> Duration {
        mean.mul_f64(self.0.random_range(0.5..1.5))
    }

    fn rig(&mut self, attempts: u32) -> Rig {
        Rig { replicas: self.pick(&[1, 2, 3]), ..Rig::new(self.pick(&KINDS), attempts) }
    }
}

/// The figures of many cases, each with the range that it should lie in.
#[derive(Default)]
struct Figures {
    values: Vec<(&'static str, Vec<f64>)>,
    misses: Vec<String>,
}

impl Figures {
    fn check(&mut self, name: &'static str, value: f64, bounds: Range<f64>, case: &impl Debug) {
        match self.values.iter_mut().find(|known| known.0 == name) {
            Some(known) => known.1.push(value),
            None => self.values.push((name, vec![value])),
        }
        if !bounds.contains(&value) {
            self.misses.push(format!("{name} is {value:.4} in {case:?}"));
        }
    }

    fn of_seeds(usual: Range<u64>, mut case: impl FnMut(u64, &mut Self)) {
        let chosen = std::env::var("PUSHPACE_SEEDS").ok().map(|text| {
            let (first, end) = text.split_once("..").expect("PUSHPACE_SEEDS is FIRST..END");
            first.parse().unwrap()..end.parse().unwrap()
        });
        let mut figures = Self::default();
        chosen.unwrap_or(usual).for_each(|seed| case(seed, &mut figures));
        let mut is_often_missed = false;
        for (name, mut values) in figures.values {
            values.sort_by(f64::total_cmp);
            let [least, median, most] = [0, 1, 2].map(|at| values[at * (values.len() - 1) / 2]);
            let missed = figures.misses.iter().filter(|miss| miss.starts_with(name)).count();
            let cases = values.len();
            println!("{name}: {least:.4}, {median:.4}, {most:.4}; {missed} of {cases} miss");
            is_often_missed |= missed * 20 > cases;
        }
        figures.misses.iter().for_each(|miss| println!("{miss}"));
        assert!(!is_often_missed, "a figure misses on more than one seed in twenty");
    }
}

const NO_BOUND: f64 = f64::INFINITY;
const TIMEOUT: Duration = secs(2);
const OUTAGE_STARTS: Duration = secs(6);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Fails,
    Hangs,
    /// Down and up by turns, for as long each.
    Flaps(Duration),
    /// This share of calls fails.
    Partial(f64),
}

#[derive(Clone, Copy, Debug)]
struct Outage {
    seed: u64,
    kind: Kind,
    replicas: usize,
    workers: usize,
    service: Duration,
    attempts: u32,
    keys: Option<u32>,
    poison: f64,
    is_labelled: bool,
    shape: Shape,
    lasts: Duration,
}

impl Outage {
    /// Each replica normally makes 100 to 500 calls a second.
    fn random(seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        let workers = dice.spread(1.0, 65.0) as usize;
        let shapes = [
            Shape::Fails,
            Shape::Fails,
            Shape::Hangs,
            Shape::Flaps(Duration::from_secs_f64(dice.spread(1.0, 10.0))),
            Shape::Partial(dice.spread(0.1, 0.9)),
        ];
        let shape = dice.pick(&shapes);
        let longest = if matches!(shape, Shape::Fails | Shape::Hangs) { 600.0 } else { 30.0 };
        Self {
            seed,
            kind: dice.pick(&KINDS),
            replicas: dice.pick(&[1, 2, 3]),
            workers,
            service: Duration::from_secs_f64(workers as f64 / dice.spread(100.0, 500.0)),
            attempts: dice.pick(&[2, 3, 5]),
            keys: dice.chance(0.5).then(|| dice.spread(200.0, 5000.0) as u32),
            poison: dice.pick(&[0.0, 0.001, 0.01, 0.05]),
            is_labelled: dice.chance(0.4),
            shape,
            lasts: Duration::from_secs_f64(dice.spread(1.0, longest)),
        }
    }

    fn orders(&self, work: Duration) -> Vec<Order> {
        let mut dice = Dice::new(!self.seed);
        let count = work.div_duration_f64(self.service) as usize * self.workers * self.replicas;
        let order = |Order { id, .. }| {
            let key = self.keys.map_or(id, |keys| dice.0.random_range(..keys));
            Order { id, key, tenant: 0, is_bad: dice.chance(self.poison) }
        };
        orders(count as u32).into_iter().map(order).collect()
    }

    fn run(self, orders: &[Order], has_breaker: bool) -> Record {
        let builder = || {
            let builder = buffer().workers(self.workers).handler_timeout(TIMEOUT);
            let builder =
                if self.keys.is_some() { builder.key(|it: &Order| it.key) } else { builder };
            if has_breaker { builder.circuit_breaker(CircuitBreaker::new()) } else { builder }
        };
        let mut dice = Dice::new(self.seed + 1);
        let rig = Rig { replicas: self.replicas, ..Rig::new(self.kind, self.attempts) };
        let record = rig.run(builder, orders, move |now, order| {
            // The same for each run, so that two runs differ only in what they are set to.
            let service = Dice::new(order.id.into()).around(self.service);
            let error = |class: fn(&'static str) -> HandlerError| {
                Err(if self.is_labelled { class("labelled") } else { "plain".into() })
            };
            match (self.is_down(now, &mut dice), self.shape) {
                // A handler that labels its errors has a timeout of its own.
                (true, Shape::Hangs) if self.is_labelled => {
                    (TIMEOUT - ms(10), error(HandlerError::unavailable))
                }
                (true, Shape::Hangs) => (2 * TIMEOUT, Ok(())),
                (true, _) => (ms(1), error(HandlerError::unavailable)),
                _ if order.is_bad => (service, error(HandlerError::permanent)),
                _ => (service, Ok(())),
            }
        });
        record.assert_accounts_for(orders);
        // A broker deals one key's orders among replicas.
        if self.replicas == 1 || self.kind != Kind::Pull {
            record.assert_keeps_key_order();
        }
        record
    }

    fn is_down(&self, now: Duration, dice: &mut Dice) -> bool {
        let since = now.checked_sub(OUTAGE_STARTS).filter(|since| *since < self.lasts);
        since.is_some_and(|since| match self.shape {
            Shape::Fails | Shape::Hangs => true,
            Shape::Flaps(turn) => (since.div_duration_f64(turn) as u32).is_multiple_of(2),
            Shape::Partial(share) => dice.chance(share),
        })
    }
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn an_outage_loses_no_good_order_and_is_soon_over() {
    Figures::of_seeds(0..3, |seed, figures| {
        let case = Outage::random(seed);
        let is_down_throughout = matches!(case.shape, Shape::Fails | Shape::Hangs);
        let work = secs(20) + if is_down_throughout { secs(0) } else { case.lasts };
        let record = case.run(&case.orders(work), !case.is_labelled);
        if case.is_labelled || !matches!(case.shape, Shape::Partial(_)) {
            figures.check("good orders lost", record.good_given_up() as f64, 0.0..1.0, &case);
        }
        let (before, ends) = (OUTAGE_STARTS - secs(2), OUTAGE_STARTS + case.lasts);
        if is_down_throughout && case.lasts >= secs(60) {
            let normal = record.between(before, OUTAGE_STARTS).len() as f64 / 2.0;
            let rate = record.between(OUTAGE_STARTS, ends).len() as f64 / case.lasts.as_secs_f64();
            figures.check("calls in an outage, of normal", rate / normal, 0.0..0.01, &case);
        }
        let normal = record.successes(before, OUTAGE_STARTS) / 2.0;
        let is_back = |after: &Duration| {
            record.successes(ends + *after, ends + *after + secs(1)) >= 0.9 * normal
        };
        let back = (0..600).map(|step| ms(100) * step).find(is_back).unwrap_or(secs(60));
        figures.check("seconds until 90% is back", back.as_secs_f64(), 0.0..10.0, &case);
    });
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn with_no_outage_the_breaker_costs_next_to_nothing() {
    Figures::of_seeds(0..1, |seed, figures| {
        let case = Outage { lasts: secs(0), is_labelled: false, ..Outage::random(seed) };
        let orders = case.orders(secs(20));
        let [without, with] = [false, true].map(|has_breaker| case.run(&orders, has_breaker));
        let ratio = with.successes(secs(0), secs(19)) / without.successes(secs(0), secs(19));
        figures.check("throughput, of that with no breaker", ratio, 0.99..NO_BOUND, &case);
        assert_eq!(with.good_given_up(), 0);
    });
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn a_tenant_that_is_down_costs_the_others_next_to_nothing() {
    Figures::of_seeds(0..2, |seed, figures| {
        let mut dice = Dice::new(seed);
        let (rig, tenants) = (dice.rig(3), dice.spread(2.0, 21.0) as u32);
        let (workers, is_labelled, hangs) =
            (dice.pick(&[8, 16, 32]), dice.chance(0.5), dice.chance(0.3));
        let case = (seed, rig.kind, rig.replicas, tenants, workers, is_labelled, hangs);
        let (service, ends) = (ms(10) * workers as u32, secs(66));
        let mut orders = orders(9000 * rig.replicas as u32);
        orders.iter_mut().for_each(|order| order.tenant = dice.0.random_range(..tenants));
        let builder = || {
            // A sender has nowhere else to leave the orders of the tenant that is down.
            let capacity = if rig.kind == Kind::Pull { 1024 } else { 9000 };
            let builder =
                buffer().workers(workers).capacity(capacity).tenant(|it: &Order| it.tenant);
            if is_labelled { builder } else { builder.circuit_breaker(CircuitBreaker::new()) }
        };
        let record = rig.run(builder, &orders, move |now, order| {
            if order.tenant > 0 || !(OUTAGE_STARTS..ends).contains(&now) {
                return (dice.around(service), Ok(()));
            }
            let error = if is_labelled { HandlerError::unavailable("down") } else { "down".into() };
            (if hangs { TIMEOUT } else { ms(1) }, Err(error))
        });
        record.assert_accounts_for(&orders);
        let rate = |from: Duration, to: Duration| {
            let others = record.between(from, to).iter().filter(|call| call.order.tenant > 0);
            others.count() as f64 / (to - from).as_secs_f64()
        };
        let kept = rate(OUTAGE_STARTS, secs(42)) / rate(secs(0), OUTAGE_STARTS);
        figures.check("the others' throughput, of that before", kept, 0.95..NO_BOUND, &case);
        figures.check("good orders lost", record.good_given_up() as f64, 0.0..1.0, &case);
    });
}

/// A quota that changes threefold each minute. Returns the share of it that was used, the share of
/// calls that were refused, and the case.
fn meet_an_unknown_quota(seed: u64, lows: Range<f64>) -> (f64, f64, impl Debug) {
    const PHASE: Duration = secs(60);
    let mut dice = Dice::new(seed);
    let (rig, low) = (dice.rig(1), dice.spread(lows.start, lows.end));
    let quotas = dice.pick(&[[1.0, 3.0, 1.0], [3.0, 1.0, 3.0]]).map(|factor| factor * low);
    let (burst_seconds, retry_after) =
        (dice.spread(0.1, 1.0), ms(dice.spread(100.0, 5000.0) as u64));
    let case = (seed, rig.kind, rig.replicas, quotas, burst_seconds, retry_after);
    let allowed = quotas.iter().sum::<f64>() * PHASE.as_secs_f64();
    let orders = orders((1.05 * allowed) as u32);
    let (mut tokens, mut refilled) = (f64::INFINITY, secs(0));
    let record = rig.run(
        || buffer().workers(32),
        &orders,
        move |now, _| {
            let quota = quotas[(now.div_duration_f64(PHASE) as usize).min(2)];
            tokens = (tokens + quota * (now - refilled).as_secs_f64())
                .min((quota * burst_seconds).max(1.5));
            refilled = now;
            if tokens < 1.0 {
                return (ms(5), Err(HandlerError::throttled("too fast").retry_after(retry_after)));
            }
            tokens -= 1.0;
            (dice.around(ms(20)), Ok(()))
        },
    );
    record.assert_accounts_for(&orders);
    assert!(record.given_up.is_empty(), "{:?}", record.given_up);
    let mut previous = HashMap::new();
    for call in &record.calls {
        let refused = previous.insert(call.order.id, call.at);
        assert!(refused.is_none_or(|at| call.at >= at + ms(5) + retry_after), "{case:?}");
    }
    let accepted = record.successes(secs(0), 3 * PHASE);
    let refused = 1.0 - accepted / record.between(secs(0), 3 * PHASE).len() as f64;
    (accepted / allowed, refused, case)
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn an_unknown_quota_is_used_and_seldom_passed() {
    Figures::of_seeds(0..1, |seed, figures| {
        let (used, refused, case) = meet_an_unknown_quota(seed, 20.0..200.0);
        // The worst cases have several replicas that share a quota of a few dozen calls a second.
        figures.check("quota used", used, 0.85..NO_BOUND, &case);
        figures.check("calls refused", refused, 0.0..0.03, &case);
    });
}

/// There most items are refused while another gets through, as those of a hot key are.
#[test]
fn a_quota_of_a_few_calls_a_second_is_learnt_too() {
    Figures::of_seeds(0..1, |seed, figures| {
        let (used, refused, case) = meet_an_unknown_quota(seed, 2.0..20.0);
        // The worst cases have three replicas that share a few calls a second, with no burst.
        figures.check("quota used", used, 0.5..NO_BOUND, &case);
        figures.check("calls refused", refused, 0.0..0.33, &case);
    });
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn a_stated_rate_is_reached_and_never_passed() {
    Figures::of_seeds(0..2, |seed, figures| {
        let mut dice = Dice::new(seed);
        let rate = match seed {
            0 => 0.5,
            1 => 50_000.0,
            _ => dice.spread(0.5, 50_000.0),
        };
        let rig = Rig::new(dice.pick(&KINDS), 5);
        let retry = rig.retry.backoff(ms(1), ms(1));
        let (rig, case) = (Rig { retry, ..rig }, (seed, rate));
        // Every call that starts in the stall ends when it does, and one call in ten fails.
        let stall = secs(1)..secs(2);
        let orders = orders((4.0 * rate) as u32 + 100);
        let builder = || buffer().workers(256).rate_limit(RateLimit::per_second(rate));
        let record = rig.run(builder, &orders, move |now, _| {
            let time = if stall.contains(&now) { stall.end - now } else { ms(1) };
            (time, if dice.chance(0.1) { Err("failed".into()) } else { Ok(()) })
        });
        let in_a_second = |call: &Call| record.between(call.at, call.at + secs(1)).len();
        let most = record.calls.iter().map(in_a_second).max().unwrap() as f64;
        figures.check("busiest second, of the rate", most / rate.ceil(), 0.0..1.000_001, &case);
        // The last few calls are retries, which wait for their back-off.
        let steady = record.between(ms(2100), record.last_start() - ms(100));
        let span = steady[steady.len() - 1].at - steady[0].at;
        let reached = (steady.len() - 1) as f64 / span.as_secs_f64() / rate;
        figures.check("rate reached", reached, 0.99..NO_BOUND, &case);
    });
}

/// What more calls at once do to a dependency, past the number that suits it.
#[derive(Clone, Copy, Debug)]
enum Crowding {
    /// Each is slower, by the Universal Scalability Law with this σ.
    Slows(f64),
    /// The extra ones are refused.
    Refuses,
    /// They share its time, and may run into the handler's timeout.
    Queues,
}

impl Crowding {
    /// A call's time as a multiple of the usual, among so many. `None` if it is refused.
    fn stretch(self, calls: f64, suited: f64) -> Option<f64> {
        match self {
            Self::Slows(sigma) => {
                Some(1.0 + (sigma + (1.0 - sigma) * calls / suited.powi(2)) * (calls - 1.0))
            }
            Self::Refuses => (calls <= suited).then_some(1.0),
            Self::Queues => Some((calls / suited).max(1.0)),
        }
    }
}

#[test]
#[ignore = "tests/goals.sh runs it"]
fn automatic_workers_follow_the_number_that_suits_a_dependency() {
    const PHASE: Duration = secs(40);
    const SERVICE: Duration = ms(100);
    Figures::of_seeds(0..1, |seed, figures| {
        let mut dice = Dice::new(seed);
        let (sigma, refusal) = (dice.spread(0.001, 0.1), ms(dice.spread(1.0, 100.0) as u64));
        let crowding = dice.pick(&[Crowding::Slows(sigma), Crowding::Refuses, Crowding::Queues]);
        let first = dice.spread(3.0, 40.0);
        let suited = [first, first * dice.spread(0.4, 2.5)].map(f64::round);
        let (most, flaky) = (dice.pick(&[16, 64, 256]), dice.pick(&[0.0, 0.0, 0.03, 0.1]));
        let is_steady = dice.chance(0.3);
        let case = (seed, crowding, refusal, suited, most, flaky, is_steady);

        let counts = paused(async {
            let builder = pushpace::Buffer::builder("b").auto_workers(1..=most);
            let (tx, rx) = builder.handler_timeout(10 * SERVICE).build().unwrap();
            let (monitor, start) = (tx.monitor(), tokio::time::Instant::now());
            let running = Arc::new(());
            tokio::spawn(rx.run(move |(service, is_unlucky): (Duration, bool)| {
                let suited = suited[usize::from(start.elapsed() >= PHASE)];
                let stretch = crowding.stretch(Arc::strong_count(&running) as f64, suited);
                let place = stretch.map(|_| Arc::clone(&running));
                async move {
                    let _place = place;
                    sleep(stretch.map_or(refusal, |it| service.mul_f64(it))).await;
                    if stretch.is_none() || is_unlucky { Err("failed") } else { Ok(()) }
                }
            }));
            let mut next =
                || (if is_steady { SERVICE } else { dice.around(SERVICE) }, dice.chance(flaky));
            let flood = async { while tx.send(next()).await.is_ok() {} };
            tokio::time::timeout(2 * PHASE, flood).await.unwrap_err();
            monitor.snapshot().counts().clone()
        });
        let best = |suited| {
            let rate = |calls| crowding.stretch(calls, suited).map_or(0.0, |it| calls / it);
            (1..=most).map(|calls| rate(calls as f64)).fold(0.0, f64::max)
        };
        let possible = suited.map(best).iter().sum::<f64>() * PHASE.div_duration_f64(SERVICE);
        let succeeded = counts.handled_with(Outcome::Ok) as f64 / (1.0 - flaky);
        figures.check("of the best throughput", succeeded / possible, 0.75..NO_BOUND, &case);
        let failed = 1.0 - succeeded / counts.handled() as f64;
        figures.check("calls failed for crowding", failed, -1.0..0.1, &case);
    });
}
