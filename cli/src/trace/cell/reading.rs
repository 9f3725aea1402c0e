//! Cells that can be read in two ways, and how the rest of their column settles which.

use crate::trace::table::quoted;

/// One of the two ways of a [`Convention`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Side(usize);

impl Side {
    pub const POINT: Self = Self(0);
    pub const COMMA: Self = Self(1);
    pub const DAY_FIRST: Self = Self(0);
    pub const MONTH_FIRST: Self = Self(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Convention {
    DecimalMark,
    DateOrder,
}

impl Convention {
    fn describe(self, side: Side) -> &'static str {
        match self {
            Self::DecimalMark => ["a decimal point", "a decimal comma"][side.0],
            Self::DateOrder => ["the day first", "the month first"][side.0],
        }
    }

    fn question(self) -> &'static str {
        match self {
            Self::DecimalMark => {
                "could have a decimal mark or a thousands separator; \
                 say which with --decimal point or --decimal comma"
            }
            Self::DateOrder => {
                "could have the day or the month first; \
                 say which with --date-order dmy or --date-order mdy"
            }
        }
    }
}

/// The decimal mark that files of some kind have, unless they show another.
#[derive(Clone, Copy, Debug)]
pub enum Habit {
    Point,
    /// A point, unless `1.250` stands among whole numbers, as it does if it groups thousands.
    MostlyPoint,
    Either,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading<T> {
    /// The same either way: `12`, `2024-01-02`.
    Plain(T),
    /// Possible in one way only, which it so reveals: `0,5`, `31/01/2024`.
    Only(Side, T),
    /// A value for each side: `1,250`, `01/02/2024`.
    Either([T; 2]),
}

/// The values of a column. Until a cell reveals the convention, both readings are kept.
#[derive(Debug)]
pub struct Values<T> {
    values: Vec<T>,
    /// With the line that revealed it, unless a flag did.
    side: Option<(Side, Option<u64>)>,
    /// The second side's value of each open cell, by index.
    others: Vec<(usize, T)>,
    /// The line and text of the first open cell, or of the first with a comma.
    doubt: Option<(u64, String)>,
}

impl<T: Copy> Values<T> {
    pub fn new() -> Self {
        Self { values: Vec::new(), side: None, others: Vec::new(), doubt: None }
    }

    pub fn side(&self) -> Option<Side> {
        self.side.map(|(side, _)| side)
    }

    /// Takes the side from a flag or from another column, unless it is known.
    pub fn assume(&mut self, side: Option<Side>) {
        if let (None, Some(side)) = (self.side, side) {
            self.settle(side, None);
        }
    }

    /// Takes the usual decimal point, unless that would make thousands of `1,250`.
    pub fn assume_usual(&mut self, habit: Habit) {
        let is_usual = match habit {
            Habit::Point => true,
            Habit::MostlyPoint => self.others.len() == self.values.len(),
            Habit::Either => false,
        };
        if is_usual && !self.doubt.as_ref().is_some_and(|(_, text)| text.contains(',')) {
            self.assume(Some(Side::POINT));
        }
    }

    fn settle(&mut self, side: Side, line: Option<u64>) {
        (self.side, self.doubt) = (Some((side, line)), None);
        for (index, other) in std::mem::take(&mut self.others) {
            self.values[index] = [self.values[index], other][side.0];
        }
    }

    pub fn push(&mut self, value: T) {
        self.values.push(value);
    }

    pub fn push_reading<R: Copy>(
        &mut self,
        convention: Convention,
        reading: Reading<R>,
        (line, text): (u64, &str),
        mut convert: impl FnMut(R) -> Result<T, String>,
    ) -> Result<(), String> {
        let value = match (reading, self.side) {
            (Reading::Plain(value), _) => convert(value)?,
            (Reading::Either(both), Some((side, _))) => convert(both[side.0])?,
            (Reading::Only(shown, value), Some((side, _))) if shown == side => convert(value)?,
            (Reading::Only(shown, _), Some((side, origin))) => {
                let origin = origin.map_or("the flag says".into(), |at| format!("line {at} has"));
                let (shown, side) = (convention.describe(shown), convention.describe(side));
                return Err(format!("has {shown}, but {origin} {side}"));
            }
            (Reading::Only(shown, value), None) => {
                let value = convert(value)?;
                self.settle(shown, Some(line));
                value
            }
            (Reading::Either([first, second]), None) => {
                let (first, second) = (convert(first)?, convert(second)?);
                self.others.push((self.values.len(), second));
                if self.doubt.as_ref().is_none_or(|it| text.contains(',') && !it.1.contains(',')) {
                    self.doubt = Some((line, text.to_owned()));
                }
                first
            }
        };
        self.values.push(value);
        Ok(())
    }

    /// Drops the values of a row that turned out bad.
    pub fn truncate(&mut self, length: usize) {
        self.values.truncate(length);
        self.others.truncate(self.others.partition_point(|it| it.0 < length));
        if self.others.is_empty() {
            self.doubt = None;
        }
    }

    /// The values so far, with the first side's for open cells.
    pub fn so_far(&self) -> &[T] {
        &self.values
    }

    /// Both readings of each open cell.
    pub fn open(&self) -> impl Iterator<Item = [T; 2]> {
        self.others.iter().map(|&(index, other)| [self.values[index], other])
    }

    /// Fails if a cell is still open.
    pub fn finish(self, convention: Convention, label: &str) -> anyhow::Result<Vec<T>> {
        if let Some((line, text)) = self.doubt {
            anyhow::bail!("line {line}, {label}: {} {}", quoted(&text), convention.question());
        }
        Ok(self.values)
    }
}
