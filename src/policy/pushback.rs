//! Advisory delays for producers, after the rules of OSGi Push Streams.

use std::time::Duration;

use crate::time::{NEVER, Nanos, duration, nanos};

/// A rule for the delay that a producer is asked to keep after each admission.
///
/// The delay reaches a sender as [`Sent::pushback`](crate::Sent::pushback) and is only advice;
/// `consume` and the `Sink` obey it. *Fill* is the number of waiting items after the admission.
///
/// ```
/// # use std::time::Duration;
/// let mut rule = pushpace::policy::Pushback::linear(Duration::from_millis(100));
/// assert_eq!(rule.next_delay(8, 32), Duration::from_millis(25));
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Pushback(Rule);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Rule {
    Fixed(Nanos),
    OnFullFixed(Nanos),
    Linear(Nanos),
    OnFullExponential { base: Nanos, cap: Nanos, next: Nanos },
    Threshold { threshold: usize, initial: Nanos, step: Nanos },
}

impl Pushback {
    /// Always `delay`.
    pub fn fixed(delay: Duration) -> Self {
        Self(Rule::Fixed(nanos(delay)))
    }

    /// `delay` when the buffer is full, and otherwise none.
    pub fn on_full_fixed(delay: Duration) -> Self {
        Self(Rule::OnFullFixed(nanos(delay)))
    }

    /// `when_full` × fill ÷ capacity.
    pub fn linear(when_full: Duration) -> Self {
        Self(Rule::Linear(nanos(when_full)))
    }

    /// `base` when the buffer is full, doubling up to `cap` for as long as it stays so.
    pub fn on_full_exponential(base: Duration, cap: Duration) -> Self {
        let (base, cap) = (nanos(base), nanos(cap));
        Self(Rule::OnFullExponential { base, cap, next: base })
    }

    /// None up to a fill of `threshold`; then `initial`, and `step` more for each further item.
    pub fn threshold(threshold: usize, initial: Duration, step: Duration) -> Self {
        Self(Rule::Threshold { threshold, initial: nanos(initial), step: nanos(step) })
    }

    /// The delay after an admission that leaves `fill` of `capacity` places taken. A capacity of
    /// zero is always full.
    pub fn next_delay(&mut self, fill: usize, capacity: usize) -> Duration {
        let full = fill >= capacity;
        duration(match &mut self.0 {
            Rule::Fixed(delay) => *delay,
            Rule::OnFullFixed(delay) | Rule::Linear(delay) if full => *delay,
            Rule::OnFullFixed(_) => 0,
            Rule::Linear(delay) => {
                let share = u128::from(*delay) * fill as u128 / capacity as u128;
                Nanos::try_from(share).unwrap_or(NEVER)
            }
            Rule::OnFullExponential { cap, next, .. } if full => {
                std::mem::replace(next, next.saturating_mul(2)).min(*cap)
            }
            Rule::OnFullExponential { base, next, .. } => {
                *next = *base;
                0
            }
            Rule::Threshold { threshold, .. } if fill <= *threshold => 0,
            Rule::Threshold { threshold, initial, step } => {
                initial.saturating_add(step.saturating_mul((fill - *threshold - 1) as u64))
            }
        })
    }
}
