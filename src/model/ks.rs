//! The Kolmogorov-Smirnov test against an exponential whose mean is fitted.

use std::fmt::{self, Display};

use super::error::{ModelError, sample};

/// Stephens' critical values of his modified statistic, by significance level.
const CRITICAL: [(f64, f64); 5] =
    [(0.15, 0.926), (0.1, 0.990), (0.05, 1.094), (0.025, 1.190), (0.01, 1.308)];
const FEWEST: usize = 5;

/// A Kolmogorov-Smirnov test of whether times are exponential.
///
/// The mean is taken from the times themselves, which brings the two distributions closer. So the
/// critical values are Stephens' for that case, and not the usual table's.
///
/// ```
/// let test = pushpace::model::KsTest::exponential([30.0; 10])?;
/// assert!((test.statistic() - 0.632121).abs() < 1e-6);
/// assert!(!test.fits());
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KsTest {
    statistic: f64,
    count: usize,
}

impl KsTest {
    /// Tests these times, in any order.
    ///
    /// # Errors
    ///
    /// If there are fewer than five, if one is negative or not finite, or if all are zero.
    pub fn exponential(times: impl IntoIterator<Item = f64>) -> Result<Self, ModelError> {
        let (times, mean) = sample("time", times, FEWEST)?;
        let count = times.len();
        let distances = times.iter().enumerate().map(|(rank, time)| {
            let expected = -(-time / mean).exp_m1();
            (expected - rank as f64 / count as f64).max((rank + 1) as f64 / count as f64 - expected)
        });
        let statistic = distances.fold(0.0, f64::max);
        Ok(Self { statistic, count })
    }

    /// D, the greatest distance between the observed and the exponential distribution functions.
    pub fn statistic(&self) -> f64 {
        self.statistic
    }

    /// How many times were tested.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The statistic above which the exponential is rejected at this significance level.
    ///
    /// # Errors
    ///
    /// Unless `level` is 0.15, 0.1, 0.05, 0.025 or 0.01.
    pub fn critical_value(&self, level: f64) -> Result<f64, ModelError> {
        let unknown = || ModelError::invalid("level", level, "0.15, 0.1, 0.05, 0.025 or 0.01");
        let (_, modified) = CRITICAL.iter().find(|row| row.0 == level).ok_or_else(unknown)?;
        let count = self.count as f64;
        Ok(modified / (count.sqrt() + 0.26 + 0.5 / count.sqrt()) + 0.2 / count)
    }

    /// Whether the exponential is accepted at the 5% level.
    pub fn fits(&self) -> bool {
        (self.critical_value(0.05)).is_ok_and(|critical| self.statistic <= critical)
    }
}

impl Display for KsTest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.fits() { "exponential" } else { "not exponential" };
        write!(f, "{verdict} (D {:.3})", self.statistic)
    }
}
