//! Draws items for a load that is given by its rates.

use std::time::Duration;

use anyhow::{Result, ensure};
use pushpace::sim::{Law, Phase, Workload};

use crate::item::Item;
use crate::output::{self, show};

const USUAL_ITEMS: f64 = 500_000.0;
const MOST_ITEMS: f64 = 5_000_000.0;
/// A run starts empty, so it must last many service times.
const SERVICE_TIMES: f64 = 500.0;
const FEWEST_SERVICE_TIMES: f64 = 50.0;
/// Virtual time is 64 bits of nanoseconds.
const LONGEST_RUN: f64 = 50.0 * 365.0 * 86_400.0;
const LONGEST_SERVICE: f64 = 30.0 * 86_400.0;
/// Times are drawn with this mean and then scaled, so that rounding to nanoseconds adds no bias.
const DRAWN_MEAN: Duration = Duration::from_millis(1);

/// Gaps or service times, with their mean in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub mean: f64,
    pub scv: f64,
}

/// Items whose mean gap and mean service time are exactly those asked for.
pub fn draw(gaps: Stream, service: Stream, count: Option<usize>, seed: u64) -> Result<Vec<Item>> {
    let time = show::seconds(service.mean);
    ensure!(service.mean <= LONGEST_SERVICE, "a service time of {time} is over 30 days, the limit");
    let usual = (SERVICE_TIMES * service.mean / gaps.mean).clamp(USUAL_ITEMS, MOST_ITEMS);
    let count = count.map_or(usual, |count| count as f64).min(LONGEST_RUN / gaps.mean) as u64;
    let length = count as f64 * gaps.mean / service.mean;
    if length < FEWEST_SERVICE_TIMES {
        output::warn(format_args!(
            "the simulation starts empty and lasts only {} service times, so it understates \
             waiting; raise --items",
            show::number(length)
        ));
    }
    let phase = Phase::new(count, gap_law(gaps.scv)?, service_law(service.scv)?);
    let mut items: Vec<_> = Workload::new([phase]).jobs(seed).map(Item::from).collect();
    let span = items.last().map_or(0, |item| item.arrival);
    let work: u64 = items.iter().map(|item| item.service).sum();
    let scale = |mean: f64, sum: u64| mean * 1e9 * count as f64 / sum.max(1) as f64;
    let (gap_scale, service_scale) = (scale(gaps.mean, span), scale(service.mean, work));
    for item in &mut items {
        item.arrival = (item.arrival as f64 * gap_scale).round() as u64;
        item.service = (item.service as f64 * service_scale).round() as u64;
    }
    Ok(items)
}

fn gap_law(scv: f64) -> Result<Law> {
    Ok(match scv {
        0.0 => Law::constant(DRAWN_MEAN),
        // Rounding the stages down errs towards more variable gaps.
        ..=1.0 => Law::erlang(DRAWN_MEAN, (1.01 / scv) as u32)?,
        _ => Law::hyperexponential_cv(DRAWN_MEAN, scv.sqrt())?,
    })
}

fn service_law(scv: f64) -> Result<Law> {
    Ok(match scv {
        1.0 => Law::exponential(DRAWN_MEAN),
        _ => Law::lognormal_cv(DRAWN_MEAN, scv.sqrt())?,
    })
}
