//! The truncated geometric law, in closed forms that hold at a ratio of exactly 1.

/// The law on `0..count` in which each value is `exp(ln_ratio)` times as likely as the one before.
///
/// `count` may be infinite if the ratio is under 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometric {
    pub(super) ln_ratio: f64,
    pub(super) count: f64,
    /// The sum of all weights, the largest being 1.
    pub(super) total: f64,
}

impl Geometric {
    pub(super) fn new(ln_ratio: f64, count: f64) -> Self {
        let total = falling_sum(ln_ratio, count);
        Self { ln_ratio, count, total }
    }

    /// All of the weight on one value.
    pub(super) fn point(value: f64) -> Self {
        Self::new(800.0, value + 1.0)
    }

    /// The log of a value's weight, the largest weight being 1.
    pub(super) fn ln_weight(&self, value: f64) -> f64 {
        if self.ln_ratio > 0.0 {
            self.ln_ratio * (value - self.count + 1.0)
        } else {
            self.ln_ratio * value
        }
    }

    pub(super) fn at_least(&self, value: f64) -> f64 {
        if value >= self.count {
            return 0.0;
        }
        let largest = (self.ln_ratio.min(0.0) * value).exp();
        largest * falling_sum(self.ln_ratio, self.count - value) / self.total
    }

    pub(super) fn mean(&self) -> f64 {
        let (decay, count) = (self.ln_ratio.abs(), self.count);
        let from_likeliest = if count <= 1.0 {
            0.0
        } else if count.is_infinite() {
            1.0 / decay.exp_m1()
        } else if decay * count > 1.0 {
            1.0 / decay.exp_m1() - count / (decay * count).exp_m1()
        } else {
            without_pole(decay) - count * without_pole(decay * count)
        };
        if self.ln_ratio > 0.0 { (count - 1.0 - from_likeliest).max(0.0) } else { from_likeliest }
    }
}

/// The sum of `count` terms that start at 1 and fall by a factor of `exp(-|ln_ratio|)` each.
pub(super) fn falling_sum(ln_ratio: f64, count: f64) -> f64 {
    let step = -ln_ratio.abs();
    if step == 0.0 || count == 0.0 { count } else { (step * count).exp_m1() / step.exp_m1() }
}

/// 1/(eˣ − 1) − 1/x.
fn without_pole(x: f64) -> f64 {
    if x > 0.05 {
        return 1.0 / x.exp_m1() - 1.0 / x;
    }
    let square = x * x;
    -0.5 + x * (1.0 / 12.0 - square * (1.0 / 720.0 - square / 30_240.0))
}
