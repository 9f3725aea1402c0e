//! How sharp the per-item forecast is, beside two that need no model.

use std::time::Duration;

use pushpace::sim::Passage;

const QUANTILE: f64 = 0.9;
const HISTORY: usize = 200;

/// Mean pinball losses at p90, in seconds. Lower is better, and only the true quantile is least.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PinballLoss {
    pub forecast: f64,
    /// "The same as the last 200 items": the p90 of their system times.
    pub recent_items: f64,
    /// The items inside, the new one included, ÷ the throughput over the last 200.
    pub depth_over_throughput: f64,
}

impl PinballLoss {
    /// Scores the items that all three could predict at their admission. The passages are in order
    /// of completion, from a run in which every admitted item was completed.
    pub fn of(passages: &[Passage]) -> Option<Self> {
        let mut by_admission: Vec<_> = passages.iter().collect();
        by_admission.sort_by_key(|passage| passage.index());
        // The system times of the latest to finish, sorted.
        let mut recent: Vec<Duration> = Vec::new();
        let (mut finished, mut scored, mut sum) = (0, 0.0, Self::default());
        for (admitted, item) in by_admission.into_iter().enumerate() {
            while finished < admitted && passages[finished].finished() <= item.admitted() {
                let time = passages[finished].system_time();
                recent.insert(recent.partition_point(|it| *it < time), time);
                if let Some(oldest) = finished.checked_sub(HISTORY) {
                    recent
                        .remove(recent.partition_point(|it| *it < passages[oldest].system_time()));
                }
                finished += 1;
            }
            let Some(prediction) = item.prediction().filter(|_| finished >= HISTORY) else {
                continue;
            };
            let observed = item.system_time().as_secs_f64();
            let loss = |predicted: f64| {
                (QUANTILE * (observed - predicted)).max((1.0 - QUANTILE) * (predicted - observed))
            };
            let span = passages[finished - 1].finished() - passages[finished - HISTORY].finished();
            let gap = span.as_secs_f64() / (HISTORY - 1) as f64;
            sum.forecast += loss(prediction.p90().as_secs_f64());
            sum.recent_items +=
                loss(recent[(QUANTILE * HISTORY as f64) as usize - 1].as_secs_f64());
            sum.depth_over_throughput += loss((admitted - finished + 1) as f64 * gap);
            scored += 1.0;
        }
        (scored > 0.0).then(|| Self {
            forecast: sum.forecast / scored,
            recent_items: sum.recent_items / scored,
            depth_over_throughput: sum.depth_over_throughput / scored,
        })
    }
}
