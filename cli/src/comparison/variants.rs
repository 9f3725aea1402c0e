//! The settings that each contender is tried with: its defaults, and a sweep around the target.

use std::time::Duration;

use anyhow::Result;
use pushpace::policy::{CoDel, Policy, Reject};

use super::variant::share_of;
use super::{Contender, Rival, Variant};
use crate::policies::needed_target;
use crate::rivals::netflix::{Aimd, Bounds, Gradient2, Limit, Limiter, Vegas};
use crate::rivals::{Debloat, FollyCoDel, LoadShedder, RateEstimator, WhenFull};
use crate::scenario::{Scenario, Setup};

pub const CAPACITIES: [usize; 21] =
    [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024];
/// Shares of the target.
const TENTHS: [f64; 9] = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9];
const SMALL_SHARES: [f64; 6] = [0.02, 0.05, 0.1, 0.2, 0.3, 0.4];
/// Multiples of the mean service time with no contention.
const SERVICE_MULTIPLES: [f64; 6] = [1.5, 2.0, 3.0, 4.0, 6.0, 8.0];
const DEFAULTS: &str = "defaults";

/// Empty for the best workers, which are searched for.
pub(super) fn variants(contender: Contender, scenario: &Scenario) -> Result<Vec<Variant>> {
    let setup = scenario.setup.clone();
    Ok(match contender {
        Contender::Library(policy) => {
            drop(policy.builder(&setup)?);
            vec![Variant::new("", move || policy.builder(&setup).expect("it was built before"))]
        }
        Contender::AutoWorkers => {
            let setup = Setup { min_workers: setup.min_workers.or(Some(1)), ..setup };
            vec![Variant::new("", move || setup.builder())]
        }
        Contender::Rival(rival) if rival.sets_workers() => of_workers(rival, scenario),
        Contender::Rival(rival) if rival.sizes_batches() => {
            super::batches::variants(rival, &setup)?
        }
        Contender::Rival(rival) => {
            of_queue(rival, &setup, needed_target(&setup, &contender.name())?.latency())
        }
    })
}

fn of_queue(rival: Rival, setup: &Setup, target: Duration) -> Vec<Variant> {
    let share = |share: f64| share_of(target, share);
    let when_full =
        if Contender::Rival(rival).delays() { WhenFull::Wait } else { WhenFull::Reject };
    let sized = |capacity| Setup { capacity, ..setup.clone() };
    let label = |capacity| format!("capacity {capacity}");
    match rival {
        Rival::BestBlock => Vec::from(CAPACITIES.map(|capacity| {
            let setup = sized(capacity);
            Variant::new(label(capacity), move || setup.builder())
        })),
        Rival::BestReject => {
            CAPACITIES.map(|it| Variant::of(label(it), &sized(it), Reject::new())).into()
        }
        Rival::BestMaxWait => Vec::from(TENTHS.map(|it| {
            let setup = Setup { max_wait: Some(share(it)), ..setup.clone() };
            Variant::of(format_args!("wait {it} T"), &setup, Reject::new())
        })),
        Rival::BestCodel => codels(setup, target, |wait, interval| {
            CoDel::new().acceptable_wait(wait).interval(interval)
        }),
        Rival::Folly | Rival::FollyLifo => codels(setup, target, |wait, interval| {
            FollyCoDel::new(wait, interval, rival == Rival::FollyLifo)
        }),
        Rival::Loadshedder => (TENTHS.into_iter().chain([1.0]))
            .map(|it| Variant::of(format_args!("mean {it} T"), setup, LoadShedder::new(share(it))))
            .collect(),
        Rival::Flink | Rival::FlinkReject => debloats(setup, target, when_full),
        Rival::Spark | Rival::SparkReject => rate_estimators(setup, target, when_full),
        _ => {
            let timeouts = [0.2, 0.3, 0.4, 0.5, 0.7, 0.9].map(|it| (format!("{it} T"), share(it)));
            netflix(rival, setup, Bounds::Inside, &timeouts)
        }
    }
}

fn of_workers(rival: Rival, scenario: &Scenario) -> Vec<Variant> {
    let setup = Setup { min_workers: None, ..scenario.setup.clone() };
    let service = scenario.mean_service();
    let timeouts = SERVICE_MULTIPLES.map(|it| (format!("{it} S"), share_of(service, it)));
    netflix(rival, &setup, Bounds::Workers, &timeouts)
}

fn codels<P: Policy + Clone + Sync>(
    setup: &Setup,
    target: Duration,
    codel: impl Fn(Duration, Duration) -> P,
) -> Vec<Variant> {
    let mut all =
        vec![Variant::of(DEFAULTS, setup, codel(FollyCoDel::TARGET, FollyCoDel::INTERVAL))];
    for interval in [0.02, 0.2] {
        all.extend(SMALL_SHARES.map(|wait| {
            let policy = codel(share_of(target, wait), share_of(target, interval));
            Variant::of(format_args!("wait {wait} T, interval {interval} T"), setup, policy)
        }));
    }
    all
}

fn debloats(setup: &Setup, target: Duration, when_full: WhenFull) -> Vec<Variant> {
    let published = Debloat::new(Debloat::DRAIN_TIME, setup.capacity, when_full);
    let mut all = vec![Variant::of(DEFAULTS, setup, published)];
    // From a large buffer it takes seconds to shrink, so it also gets to start from a small one.
    for (start, first_size) in [("large", setup.capacity), ("small", setup.workers)] {
        all.extend([0.05, 0.1, 0.2, 0.3, 0.5, 0.7].map(|drain| {
            let policy = Debloat::new(share_of(target, drain), first_size, when_full);
            Variant::of(format_args!("drain {drain} T, starts {start}"), setup, policy)
        }));
    }
    all
}

fn rate_estimators(setup: &Setup, target: Duration, when_full: WhenFull) -> Vec<Variant> {
    let published =
        RateEstimator::new(RateEstimator::INTERVAL, RateEstimator::LEAST_RATE, when_full);
    let tuned = [0.05, 0.1, 0.2, 0.3, 0.5, 1.0].map(|batch| {
        let policy = RateEstimator::new(share_of(target, batch), 0.0, when_full);
        Variant::of(format_args!("batch {batch} T"), setup, policy)
    });
    [Variant::of(DEFAULTS, setup, published)].into_iter().chain(tuned).collect()
}

fn netflix(
    rival: Rival,
    setup: &Setup,
    bounds: Bounds,
    timeouts: &[(String, Duration)],
) -> Vec<Variant> {
    match rival {
        Rival::Gradient2 | Rival::Gradient2Workers => {
            limiters(setup, bounds, [(String::new(), Gradient2::default())])
        }
        Rival::Vegas | Rival::VegasWorkers => {
            limiters(setup, bounds, [(String::new(), Vegas::default())])
        }
        Rival::Aimd | Rival::AimdWorkers => {
            let tuned = timeouts.iter().map(|(label, timeout)| {
                (format!("timeout {label}, "), Aimd { timeout: timeout.as_secs_f64() })
            });
            limiters(setup, bounds, tuned)
        }
        _ => Vec::new(),
    }
}

/// The published limit, and each tuned one within bounds that suit the buffer; all of them on
/// every sample and on the means of windows.
fn limiters<L: Limit + Default>(
    setup: &Setup,
    bounds: Bounds,
    tuned: impl IntoIterator<Item = (String, L)>,
) -> Vec<Variant> {
    let range = match bounds {
        Bounds::Inside => setup.workers..=setup.workers.saturating_add(setup.capacity),
        Bounds::Workers => 1..=setup.workers,
    };
    let tuned = tuned.into_iter().map(|(label, limit)| (label, limit, range.clone()));
    let mut all = Vec::new();
    for (label, limit, range) in
        [(format!("{DEFAULTS}, "), L::default(), L::RANGE)].into_iter().chain(tuned)
    {
        for (samples, windowed) in [("each sample", false), ("1 s means", true)] {
            let policy = Limiter::new(limit.clone(), bounds, range.clone(), windowed);
            all.push(Variant::of(format_args!("{label}{samples}"), setup, policy));
        }
    }
    all
}
