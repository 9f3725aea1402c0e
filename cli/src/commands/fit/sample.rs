//! A set of gaps or of service times.

/// Times in seconds, at least one.
#[derive(Debug)]
pub struct Sample {
    sorted: Vec<f64>,
    pub mean: f64,
    /// The squared coefficient of variation, or 0 if every time is zero.
    pub scv: f64,
    /// Of each time with the next. `None` if the times do not vary.
    pub autocorrelation: Option<f64>,
}

impl Sample {
    /// From nanoseconds in the order in which they happened. `None` if there are none.
    pub fn new(nanos: impl Iterator<Item = u64>) -> Option<Self> {
        let mut total = 0_u128;
        let nanos = nanos.inspect(|&time| total += u128::from(time));
        let mut times: Vec<_> = nanos.map(|time| time as f64 / 1e9).collect();
        let count = times.len() as f64;
        let first = *times.first()?;
        let mean = total as f64 / count / 1e9;
        let varies = times.iter().any(|&time| time != first);
        let squares: f64 = times.iter().map(|time| (time - mean).powi(2)).sum();
        let products: f64 = times.windows(2).map(|pair| (pair[0] - mean) * (pair[1] - mean)).sum();
        // Floats that are not negative sort as their bits do, which is faster.
        times.sort_unstable_by_key(|time| time.to_bits());
        Some(Self {
            sorted: times,
            mean,
            scv: if varies { squares / count / (mean * mean) } else { 0.0 },
            autocorrelation: (varies && squares > 0.0).then(|| products / squares),
        })
    }

    pub fn sorted(&self) -> &[f64] {
        &self.sorted
    }

    /// The least of the times that this share of them stay within.
    pub fn quantile(&self, share: f64) -> f64 {
        self.sorted[crate::item::rank(share, self.sorted.len()) - 1]
    }

    /// The Kolmogorov-Smirnov D: the greatest distance from a continuous distribution function.
    pub fn distance(&self, cdf: impl Fn(f64) -> f64) -> f64 {
        let count = self.sorted.len() as f64;
        let at = |rank: usize| (rank, cdf(self.sorted[rank]));
        let apart = |(low, cdf_low): (usize, f64), (high, cdf_high): (usize, f64)| {
            (cdf_high - low as f64 / count).max((high + 1) as f64 / count - cdf_low)
        };
        // Both functions rise, so the ends of a stretch bound the distance within it, and most
        // stretches need no closer look.
        let (first, last) = (at(0), at(self.sorted.len() - 1));
        let mut greatest = apart(first, first).max(apart(last, last));
        let mut stretches = std::collections::VecDeque::from([(first, last)]);
        while let Some((low, high)) = stretches.pop_front() {
            if high.0 - low.0 > 1 && apart(low, high) > greatest {
                let middle = at(low.0.midpoint(high.0));
                greatest = greatest.max(apart(middle, middle));
                stretches.extend([(low, middle), (middle, high)]);
            }
        }
        greatest
    }
}
