//! The value of each kind of field, from its text.

use std::fmt::{self, Debug};
use std::time::Duration;

use crate::policy::{
    Block, CoDel, DelayInputRate, DropIncoming, DropOldest, Fail, Pace, Policy, Reject, Shed,
};
use crate::retry::Attempts;
use crate::time::{Nanos, SECOND};
use crate::{RateLimit, Target};

pub(super) trait Value: Sized {
    /// Completes "must be ...".
    fn expected() -> String;

    fn parse(text: &str) -> Option<Self>;
}

macro_rules! values_from_str {
    ($($kind:ty: $expected:literal,)*) => {$(
        impl Value for $kind {
            fn expected() -> String {
                $expected.into()
            }

            fn parse(text: &str) -> Option<Self> {
                text.parse().ok()
            }
        }
    )*};
}

values_from_str! {
    bool: "true or false",
    u32: "a whole number from 0 to 4294967295",
    u64: "a whole number that is not negative",
    usize: "a whole number that is not negative",
}

impl Value for f64 {
    fn expected() -> String {
        "a finite number".into()
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok().filter(|number: &f64| number.is_finite())
    }
}

impl Value for Duration {
    fn expected() -> String {
        r#"a duration with its unit, such as "250ms" or "1m 30s""#.into()
    }

    fn parse(text: &str) -> Option<Self> {
        // humantime panics on some sums that only just overflow, which no text this small can reach.
        let mut numbers = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
        let is_small = text.len() <= 64 && numbers.all(|digits| digits.trim().len() <= 10);
        is_small.then(|| humantime::parse_duration(text).ok())?
    }
}

/// A setting that can be switched off.
impl<V: Value> Value for Option<V> {
    fn expected() -> String {
        format!(r#"{}, or "none""#, V::expected())
    }

    fn parse(text: &str) -> Option<Self> {
        if text == "none" { Some(None) } else { V::parse(text).map(Some) }
    }
}

impl Value for Attempts {
    fn expected() -> String {
        r#"a whole number from 1, or "unlimited""#.into()
    }

    fn parse(text: &str) -> Option<Self> {
        match text {
            "unlimited" => Some(Self::Endless),
            _ => u32::parse(text).filter(|&limit| limit > 0).map(Self::Limit),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Workers {
    /// Set if the workers are automatic.
    pub(super) min: Option<usize>,
    pub(super) max: usize,
}

impl Value for Workers {
    fn expected() -> String {
        r#"a whole number, or a range such as "2..=32" for automatic workers"#.into()
    }

    fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| usize::parse(text.trim());
        Some(match text.split_once("..=") {
            Some((min, max)) => Self { min: Some(number(min)?), max: number(max)? },
            None => Self { min: None, max: number(text)? },
        })
    }
}

impl Debug for Workers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.min {
            Some(min) => write!(f, "{min}..={}", self.max),
            None => write!(f, "{}", self.max),
        }
    }
}

/// A rate limit before its burst is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rate {
    Per(Nanos, f64),
    Learnt,
}

impl Rate {
    /// This rate in place of a limit. It replaces the part with the same period, or else the first,
    /// and keeps its burst and the other parts. A learnt rate has neither.
    pub(super) fn replacing(self, former: Option<RateLimit>) -> RateLimit {
        let Self::Per(period, amount) = self else { return RateLimit::learnt() };
        former.unwrap_or(RateLimit::learnt()).with(period, amount)
    }
}

impl Value for Rate {
    fn expected() -> String {
        r#"a rate above zero, such as "50/s", "3000/min", "900/h" or "10000/d", or "learnt""#.into()
    }

    fn parse(text: &str) -> Option<Self> {
        if text == "learnt" {
            return Some(Self::Learnt);
        }
        let (amount, period) = text.split_once('/')?;
        let amount = f64::parse(amount.trim()).filter(|&amount| amount > 0.0)?;
        match period.trim() {
            "s" => Some(Self::Per(SECOND, amount)),
            "h" => Some(Self::Per(3600 * SECOND, amount)),
            "d" => Some(Self::Per(86_400 * SECOND, amount)),
            "min" => Some(Self::Per(60 * SECOND, amount)),
            _ => None,
        }
    }
}

/// Makes a policy, unless it needs a target and there is none.
type MakePolicy = fn(Option<Target>) -> Option<Box<dyn Policy>>;

/// By the names that the policies give themselves, which the command line uses too.
const POLICIES: [(&str, MakePolicy); 9] = [
    ("block", |_| Some(Box::new(Block::new()))),
    ("reject", |_| Some(Box::new(Reject::new()))),
    ("drop-incoming", |_| Some(Box::new(DropIncoming::new()))),
    ("drop-oldest", |_| Some(Box::new(DropOldest::new()))),
    ("fail", |_| Some(Box::new(Fail::new()))),
    ("dirp", |_| Some(Box::new(DelayInputRate::new()))),
    ("pace", |_| Some(Box::new(Pace::new()))),
    ("shed", |target| Some(Box::new(Shed::new(target?)))),
    ("codel", |_| Some(Box::new(CoDel::new()))),
];

/// A place in `POLICIES`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct PolicyName(usize);

impl PolicyName {
    pub(super) fn as_str(self) -> &'static str {
        POLICIES[self.0].0
    }

    pub(super) fn make(self, target: Option<Target>) -> Option<Box<dyn Policy>> {
        POLICIES[self.0].1(target)
    }
}

impl Value for PolicyName {
    fn expected() -> String {
        format!("one of {}", POLICIES.map(|(name, _)| name).join(", "))
    }

    fn parse(text: &str) -> Option<Self> {
        // The command line's other name for it: the standard blocking policy.
        let text = if text == "sbp" { "block" } else { text };
        POLICIES.iter().position(|(name, _)| *name == text).map(Self)
    }
}

impl Debug for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
