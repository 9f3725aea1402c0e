//! A chart's axis: its range, its ticks and their labels.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};
use plotters::coord::types::RangedCoordf64;

use crate::output::{printable, show};

/// Larger values would overflow the arithmetic on ranges.
const LARGEST: f64 = 1e100;

#[derive(Clone, Copy, Debug)]
enum Unit {
    Plain,
    Seconds,
    Percent,
}

#[derive(Clone, Debug)]
pub struct Axis {
    label: String,
    log: bool,
    unit: Unit,
    fixed: Option<Range<f64>>,
}

impl Axis {
    /// An axis that covers its data and zero.
    pub fn linear(label: &str) -> Self {
        Self { label: printable(label), log: false, unit: Unit::Plain, fixed: None }
    }

    /// A logarithmic axis. Points at or below zero are left out.
    pub fn log(label: &str) -> Self {
        Self { log: true, ..Self::linear(&format!("{label} (log scale)")) }
    }

    /// Values are seconds, and ticks read `250 ms`.
    pub fn seconds(self) -> Self {
        Self { unit: Unit::Seconds, ..self }
    }

    /// Values are ratios, and ticks read `25%`.
    pub fn percent(self) -> Self {
        Self { unit: Unit::Percent, ..self }
    }

    /// Shows exactly this range. Points outside it are left out.
    pub fn range(self, low: f64, high: f64) -> Self {
        let valid = low < high && self.holds(low) && self.holds(high);
        Self { fixed: valid.then_some(low..high), ..self }
    }

    pub(super) fn label(&self) -> &str {
        &self.label
    }

    pub(super) fn holds(&self, value: f64) -> bool {
        let inside = |range: &Range<f64>| range.start <= value && value <= range.end;
        value.abs() < LARGEST
            && (!self.log || value > 1.0 / LARGEST)
            && self.fixed.as_ref().is_none_or(inside)
    }

    pub(super) fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let (low, high) = values
            .filter(|value| self.holds(*value))
            .fold((LARGEST, -LARGEST), |(low, high), v| (low.min(v), high.max(v)));
        let range = match &self.fixed {
            Some(range) => range.clone(),
            None if self.log && low > high => 1.0..10.0,
            None if self.log => low / 1.25..high * 1.25,
            None if low.min(0.0) + 1.0 / LARGEST >= high.max(0.0) => 0.0..1.0,
            None => low.min(0.0) * 1.05..high.max(0.0) * 1.05,
        };
        Scale { range, log: self.log }
    }

    pub(super) fn tick(&self, value: f64) -> String {
        let (scale, space, unit) = match self.unit {
            _ if value == 0.0 => return "0".to_owned(),
            Unit::Plain => (1.0, "", ""),
            Unit::Percent => (0.01, "", "%"),
            Unit::Seconds if value >= 1.0 => (1.0, " ", "s"),
            Unit::Seconds => {
                let (scale, unit) = show::time_unit(value);
                (scale, " ", unit)
            }
        };
        let text = show::number(value / scale);
        let digits = match text.split_once('e') {
            Some((digits, power)) => format!("{}e{power}", without_zeros(digits)),
            None => without_zeros(&text).to_owned(),
        };
        format!("{digits}{space}{unit}")
    }
}

fn without_zeros(digits: &str) -> &str {
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
}

/// An axis fitted to its data: one type for plotters, whether linear or logarithmic.
#[derive(Clone, Debug)]
pub(super) struct Scale {
    range: Range<f64>,
    log: bool,
}

impl Scale {
    /// Ticks at 1, 2 and 5 times the powers of ten, thinned until they fit.
    fn log_ticks(&self, most: usize) -> Vec<f64> {
        let powers = self.range.start.log10().floor() as i32..=self.range.end.log10().ceil() as i32;
        let ticks = |multiples: &[f64]| -> Vec<f64> {
            let decade = |power| multiples.iter().map(move |m| m * 10f64.powi(power));
            let all = powers.clone().flat_map(decade);
            all.filter(|tick| (self.range.start..=self.range.end).contains(tick)).collect()
        };
        let fine = ticks(&[1.0, 2.0, 5.0]);
        if fine.len() < 3 {
            RangedCoordf64::from(self.range.clone()).key_points(most.min(6))
        } else if fine.len() <= most {
            fine
        } else {
            let coarse = ticks(&[1.0]);
            let step = coarse.len().div_ceil(most).max(1);
            coarse.into_iter().step_by(step).collect()
        }
    }
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let place = |value: f64| if self.log { value.ln() } else { value };
        let (low, high) = (place(self.range.start), place(self.range.end));
        first + ((place(*value) - low) / (high - low) * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match hint.max_num_points() {
            0 => Vec::new(),
            most if self.log => self.log_ticks(most),
            most => RangedCoordf64::from(self.range.clone()).key_points(most),
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}
