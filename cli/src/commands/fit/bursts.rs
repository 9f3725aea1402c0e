//! How arrivals bunch, over windows of several lengths.

use serde::Serialize;

use crate::item::Item;
use crate::trace::Ties;

/// A window must hold this many arrivals on average, and the trace this many windows.
const FEWEST_ARRIVALS: f64 = 1.0;
const FEWEST_WINDOWS: u64 = 20;
/// Beyond this ratio to a Poisson stream's, dispersion matters to a queue.
const NOTABLE: f64 = 2.0;

#[derive(Debug, Serialize)]
pub struct Burstiness {
    pub verdict: Option<Verdict>,
    pub windows: Vec<Window>,
    /// The mean number of items that arrive at one instant, if they come in true batches.
    pub batch_size: Option<f64>,
    /// The step of the time stamps, if it is coarse enough to fake bursts.
    pub coarse_step_s: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Regular,
    Random,
    Drifting,
    Bursty,
}

impl Verdict {
    pub fn explain(self) -> &'static str {
        match self {
            Self::Regular => "more regular than a Poisson stream",
            Self::Random => "as random as a Poisson stream, at a steady rate",
            Self::Drifting => "not bursty over short spans, but the rate drifts",
            Self::Bursty => "bursty: they bunch far more than a Poisson stream",
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Window {
    pub window_s: f64,
    /// The variance of the count in a window ÷ its mean, which is 1 for a Poisson stream.
    pub dispersion: f64,
    pub peak_rate_per_s: f64,
    pub peak_to_mean: f64,
}

/// The arrivals in each whole window of this many nanoseconds.
pub fn windows(items: &[Item], length: u64) -> impl Iterator<Item = &[Item]> {
    let (first, mut rest) = (items[0].arrival, items);
    (1..=(items[items.len() - 1].arrival - first) / length).map(move |number| {
        let inside = rest.iter().take_while(|item| item.arrival - first < number * length).count();
        let window;
        (window, rest) = rest.split_at(inside);
        window
    })
}

impl Burstiness {
    pub fn new(items: &[Item], ties: Ties) -> Self {
        let (batch_size, step) = match ties {
            Ties::Few => (None, None),
            Ties::Coarse { step, .. } => (None, Some(step as f64)),
            Ties::Batches { size } => (Some(size), None),
        };
        let span = items[items.len() - 1].arrival - items[0].arrival;
        let shortest = FEWEST_ARRIVALS * span as f64 / items.len() as f64;
        // In a window below the step of the stamps, any load looks bursty.
        let shortest = shortest.max(step.unwrap_or(0.0));
        let lengths = (0..19).map(|power| 10_u64.pow(power));
        let lengths = lengths.filter(|&it| it as f64 >= shortest && it <= span / FEWEST_WINDOWS);
        let windows: Vec<_> = lengths.map(|length| Window::new(items, length)).collect();
        let verdict = windows.first().map(|shortest| match shortest.dispersion {
            dispersion if dispersion > NOTABLE => Verdict::Bursty,
            _ if windows.iter().any(|window| window.dispersion > NOTABLE) => Verdict::Drifting,
            dispersion if dispersion < NOTABLE.sqrt().recip() => Verdict::Regular,
            _ => Verdict::Random,
        });
        Self { verdict, windows, batch_size, coarse_step_s: step.map(|step| step / 1e9) }
    }
}

impl Window {
    fn new(items: &[Item], length: u64) -> Self {
        let (mut number, mut sum, mut squares, mut peak) = (0.0, 0.0, 0.0, 0.0_f64);
        for count in windows(items, length).map(|window| window.len() as f64) {
            (number, sum, squares) = (number + 1.0, sum + count, squares + count * count);
            peak = peak.max(count);
        }
        let (mean, window_s) = (sum / number, length as f64 / 1e9);
        Self {
            window_s,
            dispersion: ((squares - sum * mean) / (number - 1.0) / mean).max(0.0),
            peak_rate_per_s: peak / window_s,
            peak_to_mean: peak / mean,
        }
    }
}
