//! The rivals that size batches, and the settings that each is tried with.

use std::time::Duration;

use anyhow::Result;
use pushpace::policy::Pace;

use super::variant::share_of;
use super::{Contender, Rival, Variant};
use crate::exit;
use crate::policies::needed_target;
use crate::rivals::Clipper;
use crate::scenario::{Batching, Setup};

/// Each size that is tried is this share of the one before.
const SIZE_STEP: f64 = 0.88;
/// The smallest size that is tried is the cap over this.
const SIZE_RANGE: f64 = 200.0;

pub(super) fn variants(rival: Rival, setup: &Setup) -> Result<Vec<Variant>> {
    let name = Contender::Rival(rival).name();
    let target = needed_target(setup, &name)?.latency();
    let missing = || exit::usage(format_args!("`{name}` needs batches, as in --batch up-to:1000"));
    let batching = setup.batch.ok_or_else(missing)?;
    let with =
        |size, linger| Setup { batch: Some(batching.by_hand(size, linger)), ..setup.clone() };
    let fixed = |label: String, size, linger| Variant::of(label, &with(size, linger), Pace::new());
    Ok(match rival {
        Rival::Broadway => vec![fixed("100 items or 1s".into(), 100, Duration::from_secs(1))],
        Rival::Clipper => {
            let setup = with(batching.cap, Duration::ZERO);
            let shares = [1.0, 0.9, 0.8, 0.7, 0.6, 0.5];
            let settings =
                shares.into_iter().flat_map(|share| [1, 4, 16].map(|step| (share, step)));
            let clipper = |(share, step)| {
                let policy = Clipper::new(step, share_of(target, share), batching.cap);
                Variant::of(format_args!("step {step}, cuts at {share} T"), &setup, policy)
            };
            settings.map(clipper).collect()
        }
        _ => (sizes_and_lingers(batching).into_iter())
            .map(|(size, linger)| {
                fixed(format!("size {size}, linger {linger} T"), size, target.mul_f64(linger))
            })
            .collect(),
    })
}

/// Every size with no linger, and every linger at the cap and at a few smaller sizes. Lingers are
/// shares of the target.
fn sizes_and_lingers(batching: Batching) -> Vec<(usize, f64)> {
    let cap = batching.cap as f64;
    let sizes = std::iter::successors(Some(cap), |size| Some(size * SIZE_STEP));
    let sizes = sizes.take_while(|&size| size >= (cap / SIZE_RANGE).max(1.0));
    let mut sizes: Vec<_> = sizes.map(|size| size as usize).collect();
    sizes.dedup();
    let mut all: Vec<_> = sizes.iter().map(|&size| (size, 0.0)).collect();
    // Lingering only adds latency, unless it is few calls that count.
    if batching.fills {
        for &size in sizes.iter().step_by(8) {
            all.extend((1..20).map(|twentieths| (size, f64::from(twentieths) / 20.0)));
        }
    }
    all
}
