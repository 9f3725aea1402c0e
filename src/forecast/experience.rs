//! The forecast for every buffer that no formula fits: with keys, batches or tenants, or by the time
//! from publishing.
//!
//! A rough estimate is the time of a call, plus what waits at the rate of full calls. The forecast is
//! that estimate times the multiples of it that recent items really took. So waits for a key, for a
//! batch to fill and for a search are all in it, and none has a model.

use super::prediction::{Basis, Class, Prediction, QUANTILES};

/// Each class keeps this many multiples, and takes about this many a second.
const KEPT: usize = 512;
const PER_SECOND: f64 = 64.0;
/// Until a class has this many, its multiples are a guess.
const FEWEST: usize = 8;
const GUESS: Multiples = Multiples { quantiles: [1.0, 1.6, 2.5], mean: 1.0 };
/// Items that are inside together share their luck, so a sample spreads less than what follows it.
/// These ranks make up for that.
const RANKS: [f64; 3] = [QUANTILES[0], 0.92, 0.995];

#[derive(Clone, Copy, Debug)]
struct Multiples {
    quantiles: [f32; 3],
    mean: f32,
}

#[derive(Debug, Default)]
struct Sample {
    latest: Vec<f32>,
    /// How many it has taken, and how many of them `multiples` knows of.
    taken: usize,
    known: usize,
    multiples: Option<Multiples>,
}

#[derive(Debug, Default)]
pub(super) struct Experience {
    classes: [Sample; 4],
    /// One item in this many is taken, and this many have been passed over.
    stride: u32,
    passed: u32,
}

impl Experience {
    /// From the rough estimate of an item's wait and its call, in nanoseconds.
    #[inline]
    pub(super) fn predict(&self, class: Class, wait: f64, service: f64) -> Prediction {
        let multiples = self.classes[class as usize].multiples.unwrap_or(GUESS);
        let (rough, service) = ((wait + service) as f32, service as f32);
        let mean = rough * multiples.mean;
        Prediction {
            quantiles: multiples.quantiles.map(|multiple| rough * multiple),
            wait: (mean - service).max(0.0),
            service: service.min(mean),
            basis: Basis::Experience { rough, class },
        }
    }

    #[inline]
    pub(super) fn learn(&mut self, class: Class, multiple: f32, weight: u32) {
        self.passed += weight;
        if self.passed < self.stride {
            return;
        }
        self.passed = 0;
        let sample = &mut self.classes[class as usize];
        match sample.latest.get_mut(sample.taken % KEPT) {
            Some(oldest) => *oldest = multiple,
            None => sample.latest.push(multiple),
        }
        sample.taken += 1;
    }

    /// A backlog is seen only a while after it begins, and its first items have spoilt the rest.
    pub(super) fn on_surge(&mut self) {
        self.classes[..Class::Backlog as usize].fill_with(Sample::default);
    }

    pub(super) fn on_tick(&mut self, throughput: f64, is_at_rest: bool) {
        self.stride = (throughput / PER_SECOND) as u32;
        for sample in &mut self.classes {
            // A sixteenth more changes little, and is not worth a sort.
            let count = sample.latest.len();
            if count >= FEWEST && sample.taken > sample.known + count / 16 {
                let mut sorted = sample.latest.clone();
                sorted.sort_unstable_by(f32::total_cmp);
                let at = |rank: f64| sorted[((rank * count as f64) as usize).min(count - 1)];
                let mean = sorted.iter().sum::<f32>() / count as f32;
                sample.multiples = Some(Multiples { quantiles: RANKS.map(at), mean });
                sample.known = sample.taken;
            }
            if is_at_rest {
                *sample = Sample { multiples: sample.multiples, ..Sample::default() };
            }
        }
    }
}
