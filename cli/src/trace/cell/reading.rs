//! Cells that can be read in two ways, and how the rest of their column settles which.

use super::quoted;

/// A cell's value under each of the two [`SIDES`]. `12` has the same under both, `1,250` two
/// different ones, and `0,5` only one, by which it reveals the side.
pub type Reading<T> = [Option<T>; 2];

/// The two sides, for numbers and then for dates.
const SIDES: [[&str; 2]; 2] =
    [["a decimal point", "a decimal comma"], ["the day first", "the month first"]];
const FLAGS: [&str; 2] = ["--decimal point or comma", "--date-order dmy or mdy"];

/// The decimal mark that files of some kind have, unless they show another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    Point,
    /// A point, unless `1.250` stands among whole numbers, as it does if it groups thousands.
    MostlyPoint,
    Either,
}

/// The values of a column, under each side that no cell or flag has ruled out.
#[derive(Debug)]
pub struct Values<T> {
    pub is_of_dates: bool,
    sides: [Option<Vec<T>>; 2],
    revealed_on: Option<u32>,
    /// The line and text of the first cell with two values, or of the first with a comma.
    doubt: Option<(u32, String)>,
}

impl<T> Default for Values<T> {
    fn default() -> Self {
        let sides = [Some(Vec::new()), Some(Vec::new())];
        Self { is_of_dates: false, sides, revealed_on: None, doubt: None }
    }
}

impl<T: Copy + PartialEq> Values<T> {
    /// Takes the side from a flag or from another column, unless it is known.
    pub fn assume(&mut self, side: Option<usize>) {
        if let (None, Some(side)) = (only_side(&self.sides), side) {
            self.sides[1 - side] = None;
        }
    }

    pub fn push<R: Copy>(
        &mut self,
        reading: Reading<R>,
        (line, text): (u32, &str),
        convert: impl Fn(R) -> Result<T, String>,
    ) -> Result<(), String> {
        let (shown, known) = (only_side(&reading), only_side(&self.sides));
        let value = |side: usize| reading[side].filter(|_| known != Some(1 - side)).map(&convert);
        let values = [value(0).transpose()?, value(1).transpose()?];
        let is_clearer = |doubt: &(u32, String)| text.contains(',') && !doubt.1.contains(',');
        let is_news = values[0] != values[1] && self.doubt.as_ref().is_none_or(is_clearer);
        match (shown, known) {
            (Some(shown), Some(known)) if shown != known => {
                let names = SIDES[usize::from(self.is_of_dates)];
                let by = self.revealed_on.map(|at| format!("line {at} has"));
                let by = by.as_deref().unwrap_or("the flag says");
                return Err(format!("has {}, but {by} {}", names[shown], names[known]));
            }
            (Some(_), None) => self.revealed_on = Some(line),
            (None, None) if is_news => self.doubt = Some((line, text.into())),
            _ => {}
        }
        self.assume(shown);
        for (side, value) in self.sides.iter_mut().zip(values) {
            side.iter_mut().for_each(|side| side.extend(value));
        }
        Ok(())
    }

    /// Drops the values of a row that turned out bad.
    pub fn truncate(&mut self, length: usize) {
        self.sides.iter_mut().flatten().for_each(|side| side.truncate(length));
    }

    /// The value pushed last, unless it can be read in two ways.
    pub fn last(&self) -> Option<T> {
        let mut lasts = self.sides.iter().flatten().filter_map(|side| side.last().copied());
        lasts.next().filter(|&first| lasts.all(|other| other == first))
    }

    /// Both values of each cell, while both sides are possible.
    pub fn pairs(&self) -> impl Iterator<Item = (&T, &T)> + Clone {
        self.sides[0].iter().flatten().zip(self.sides[1].iter().flatten())
    }

    /// Settles each column by what the others have shown, or else by the usual decimal point.
    pub fn settle(columns: &mut [&mut Self], habit: Habit) {
        let shown = Vec::from_iter(columns.iter().map(|it| (it.is_of_dates, only_side(&it.sides))));
        for column in columns {
            let mut seen = shown.iter().filter(|it| it.0 == column.is_of_dates).flat_map(|it| it.1);
            let agreed = seen.next().filter(|&first| seen.all(|side| side == first));
            let is_usual = !column.is_of_dates
                && !column.doubt.as_ref().is_some_and(|(_, text)| text.contains(','))
                && (habit == Habit::Point
                    || habit == Habit::MostlyPoint && column.pairs().all(|(a, b)| a != b));
            column.assume(agreed.or(is_usual.then_some(0)));
        }
    }

    /// What to ask the user, if a cell still has two values.
    pub fn question(&self, label: &str) -> Option<String> {
        let (line, text) = self.doubt.as_ref().filter(|_| self.pairs().any(|(a, b)| a != b))?;
        let (kind, text) = (usize::from(self.is_of_dates), quoted(text));
        let doubt = ["a thousands separator", "the day or the month first"][kind];
        Some(format!("line {line}, {label}: {text} could have {doubt}; give {}", FLAGS[kind]))
    }

    pub fn finish(self) -> Vec<T> {
        self.sides.into_iter().flatten().next().expect("only one side is ever ruled out")
    }
}

fn only_side<T>(sides: &[Option<T>; 2]) -> Option<usize> {
    sides.iter().position(Option::is_none).map(|missing| 1 - missing)
}
