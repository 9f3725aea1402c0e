//! How irregular arrivals and completions are, on the time scale that matters to this queue.
//!
//! Over a short window any stream looks Poisson, and only over a long one does it show its law's
//! variability. The window that counts is the time that the queue takes to forget its length, which
//! itself depends on the variability, so the two are iterated. The constants were chosen against
//! `tests/reference/ggck_simulated.csv`.

use super::super::checked::Checked;
use super::super::law::{Law, Stream};
use super::super::table::Table;

const LEAST: f64 = 1e-12;
const MOST_ROUNDS: usize = 24;

#[derive(Clone, Debug)]
pub(super) struct Variability {
    /// The log of the ratio from one waiting place to the next.
    pub(super) ln_ratio: f64,
    /// The weight of the states at either end of the waiting places, against their neighbours'.
    pub(super) edge: f64,
    /// The same for the time spent full, rather than for what arrivals find.
    pub(super) full_stay: f64,
    /// The wait for the first completion, in mean gaps between completions.
    pub(super) first_completion: f64,
    /// The variance over the mean of the busy workers, were there one for every item.
    pub(super) peakedness: f64,
    pub(super) completions: Stream,
}

/// Variance over mean of the counts in the window, and the rate at which that window is forgotten.
struct Dispersions {
    arrivals: f64,
    completions: f64,
    forgetting: f64,
}

impl Dispersions {
    fn of(queue: &Checked, completions: &Stream) -> Self {
        let (workers, offered) = (queue.workers as f64, queue.offered_load());
        let (spare, excess) = ((workers - offered).max(0.0), (offered - workers).max(0.0));
        let places = queue.places().max(1.0);
        let crossing = offered.min(workers) * (0.25 / places + 0.75 / (places * places));
        let mut found = Self { arrivals: 1.0, completions: 1.0, forgetting: 0.0 };
        for _ in 0..MOST_ROUNDS {
            let joint = found.joint();
            found.forgetting = spare / joint + crossing;
            let idle_spells = 0.25 * (1.0 - 1.0 / workers) * spare * spare / (workers * joint);
            let arrival_mixing = mixing(queue, 1.0).powf(1.5);
            found.arrivals = seen(&queue.arrivals, found.forgetting / offered, arrival_mixing);
            let rate = idle_spells + excess / joint + crossing;
            found.completions = seen(completions, rate, mixing(queue, workers).powf(1.5));
            if (found.joint() / joint - 1.0).abs() < 1e-4 {
                break;
            }
        }
        found
    }

    fn joint(&self) -> f64 {
        self.arrivals.midpoint(self.completions).max(LEAST)
    }
}

/// How far chance shuffles the streams' phases. Clockwork on both sides never looks Poisson.
fn mixing(queue: &Checked, servers: f64) -> f64 {
    (queue.arrivals.scv + queue.service.scv * servers).min(1.0)
}

fn seen(stream: &Stream, rate: f64, mixing: f64) -> f64 {
    stream.scv + (stream.dispersion(rate) - stream.scv) * mixing
}

/// The mean of the lesser of two service times: 1 if they are constant, and ½ if exponential.
fn overlap(service: &Table) -> f64 {
    let mut beyond = 1.0_f64;
    let lesser = service.cells().map(|cell| {
        let before = beyond;
        beyond -= cell.share;
        cell.middle() * (before * before - beyond * beyond)
    });
    lesser.sum::<f64>() / service.mean()
}

impl Variability {
    pub(super) fn of(queue: &Checked) -> Self {
        let (workers, offered) = (queue.workers as f64, queue.offered_load());
        let load = offered / workers;
        let table = queue.service.law.table();
        let mut completions = queue.service.clone();
        if matches!(completions.law, Law::LogNormal { .. }) {
            completions.law = Law::Measured(table.clone());
        }
        let found = Dispersions::of(queue, &completions);
        let (joint, residual) = (found.joint(), (1.0 + found.completions) / 2.0);

        let (ln_ratio, first_completion, edge) = if load < 1.0 {
            // The heavy-traffic wait, split into the first completion and those ahead.
            let wait = joint / (1.0 - load);
            let mut first = residual;
            if queue.arrivals.scv < 1.0 {
                let regularity = 1.0 - queue.arrivals.dispersion(1.0 / (wait * load));
                first = first.min((joint + regularity / 2.0).max(LEAST));
            }
            let ahead = (wait - first).max(LEAST);
            (-ahead.recip().ln_1p(), (wait - ahead).max(LEAST), (1.0 - load) * (1.0 + ahead))
        } else {
            let edge = (joint + (load - 1.0) * (residual - 1.0)).max(LEAST);
            (((load - 1.0) / edge).ln_1p(), residual, edge)
        };

        let overlap = overlap(&table);
        let queue_share = if queue.capacity == Some(0) { 0.0 } else { workers.powf(-0.25) };
        let rate = (0.5 / overlap).powf(1.0 - queue_share) * found.forgetting.powf(queue_share);
        let arrivals = seen(&queue.arrivals, rate / offered, mixing(queue, 1.0));
        Self {
            ln_ratio,
            edge,
            full_stay: edge * 2.0 / (1.0 + found.arrivals),
            first_completion,
            peakedness: (1.0 + (arrivals - 1.0) * overlap).max(LEAST),
            completions,
        }
    }
}
