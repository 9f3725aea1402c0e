//! One column of times, in nanoseconds.

use anyhow::{Result, anyhow, ensure};

use super::TraceArgs;
use super::cell::date::{self, Zone};
use super::cell::number::{self, Decimal};
use super::cell::{self, Convention, Habit, Reading, Side, Unit, Values};
use super::names;
use super::table::{Header, quoted};

/// The value of an empty cell.
pub const MISSING: i64 = i64::MIN;
const TOO_LARGE: &str = "is too large for a time; is the unit right?";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Instant,
    Gap,
    Service,
}

/// How the cells of a column are written. One column keeps to one form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Number,
    Clock,
    Date(Zone),
}

impl Form {
    pub fn describe(self) -> String {
        match self {
            Self::Number => "a number".into(),
            Self::Clock => "a clock time".into(),
            Self::Date(Zone::Unstated) => "a date with no time zone".into(),
            Self::Date(Zone::Offset) => "a date with an offset from UTC".into(),
            Self::Date(Zone::Named(name)) => {
                format!("a date in {}", String::from_utf8_lossy(&name).trim_end_matches('\0'))
            }
        }
    }
}

pub struct Column {
    pub index: usize,
    pub label: String,
    /// With the first line that had it.
    pub form: Option<(Form, u64)>,
    kind: Kind,
    unit: Option<Unit>,
    is_unit_given: bool,
    is_unit_used: bool,
    /// The unit that the size of the first number showed.
    epoch_unit: Option<Unit>,
    decimal: Option<Side>,
    date_order: Option<Side>,
    values: Values<i64>,
}

impl Column {
    pub fn new(index: usize, kind: Kind, header: &Header, args: &TraceArgs) -> Self {
        let given = if kind == Kind::Service { args.service_unit } else { args.arrival_unit };
        Self {
            index,
            label: header.label(index),
            form: None,
            kind,
            unit: given.or_else(|| names::unit(&header.names[index])),
            is_unit_given: given.is_some(),
            is_unit_used: false,
            epoch_unit: None,
            decimal: args.decimal(),
            date_order: args.date_order(),
            values: Values::new(),
        }
    }

    /// Takes the unit of a known format, unless a flag gave one.
    pub fn or_unit(self, unit: Option<Unit>) -> Self {
        Self { unit: self.unit.or(unit), ..self }
    }

    /// How the values were read: `ms`, `epoch s`, `dates`.
    pub fn unit_name(&self) -> String {
        match (self.form, self.unit.filter(|_| self.is_unit_used), self.epoch_unit) {
            (Some((Form::Date(_), _)), ..) => "dates".to_owned(),
            (Some((Form::Clock, _)), ..) => "times of day".to_owned(),
            (_, Some(unit), _) => unit.to_string(),
            (_, _, Some(unit)) => format!("epoch {unit}"),
            _ => "units as written".to_owned(),
        }
    }

    /// The value pushed last, if it is there and cannot be read in two ways.
    pub fn last(&self) -> Option<i64> {
        let last = self.values.so_far().last().copied().filter(|&value| value != MISSING);
        last.filter(|_| self.values.open().next().is_none())
    }

    pub fn truncate(&mut self, length: usize) {
        self.values.truncate(length);
    }

    fn unit_flag(&self) -> &'static str {
        if self.kind == Kind::Service { "--service-unit" } else { "--arrival-unit" }
    }

    /// Takes the unit from a row of units under the header.
    pub fn take_unit(&mut self, unit: Unit, line: u64) -> Result<()> {
        let (label, flag) = (&self.label, self.unit_flag());
        ensure!(
            self.is_unit_given || self.unit.is_none_or(|named| named == unit),
            "line {line}, {label}: the unit differs from the header's; choose with {flag}"
        );
        self.unit.get_or_insert(unit);
        Ok(())
    }

    pub fn push(&mut self, text: &str, line: u64, is_required: bool) -> Result<()> {
        if !is_required && cell::is_missing(text) {
            self.values.push(MISSING);
            return Ok(());
        }
        ensure!(!text.is_empty(), "line {line}, {}: the value is missing", self.label);
        let outcome = self.push_value(&cell::plain(text), line);
        outcome.map_err(|cause| anyhow!("line {line}, {}: {} {cause}", self.label, quoted(text)))
    }

    fn push_value(&mut self, text: &str, line: u64) -> Result<(), String> {
        let is_instant = self.kind == Kind::Instant;
        if let Some(reading) = number::parse(text) {
            self.is_unit_used = true;
            self.push_number(reading, None, (line, text))
        } else if is_instant && let Some((reading, zone)) = date::parse(text) {
            self.keep_to(Form::Date(zone), line)?;
            self.values.push_reading(Convention::DateOrder, reading, (line, text), Ok)
        } else if let Some((reading, unit)) = Unit::split(text) {
            self.push_number(reading, Some(unit), (line, text))
        } else if let Some(nanos) = date::parse_clock(text) {
            self.keep_to(if is_instant { Form::Clock } else { Form::Number }, line)?;
            self.values.push(nanos);
            Ok(())
        } else if !text.contains(':')
            && let Ok(duration) = crate::duration::parse(text)
        {
            self.keep_to(Form::Number, line)?;
            self.values.push(duration.as_nanos().try_into().map_err(|_| TOO_LARGE)?);
            Ok(())
        } else if is_instant {
            Err("is not a number, or a date and time such as 2024-01-31 18:17:03.25".into())
        } else {
            Err("is not a number, or a duration such as 250ms or 00:00:00.25".into())
        }
    }

    fn keep_to(&mut self, form: Form, line: u64) -> Result<(), String> {
        match self.form {
            None => {
                self.form = Some((form, line));
                self.values.assume(if form == Form::Number {
                    self.decimal
                } else {
                    self.date_order
                });
            }
            Some((first, at)) if first != form => {
                return Err(format!(
                    "is {}, but line {at} has {}",
                    form.describe(),
                    first.describe()
                ));
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn push_number(
        &mut self,
        reading: Reading<Decimal>,
        own_unit: Option<Unit>,
        place: (u64, &str),
    ) -> Result<(), String> {
        self.keep_to(Form::Number, place.0)?;
        let unit = match own_unit.or(self.unit) {
            Some(unit) => unit,
            None => self.unit_by_size(reading)?,
        };
        let may_be_negative = self.kind == Kind::Instant;
        let convert = |amount| match unit.nanos(amount) {
            None | Some(MISSING) => Err(TOO_LARGE.to_owned()),
            Some(..0) if !may_be_negative => Err("is negative".to_owned()),
            Some(nanos) => Ok(nanos),
        };
        self.values.push_reading(Convention::DecimalMark, reading, place, convert)
    }

    /// With no unit stated, only an epoch time can be read.
    fn unit_by_size(&mut self, reading: Reading<Decimal>) -> Result<Unit, String> {
        let (Reading::Plain(amount) | Reading::Only(_, amount) | Reading::Either([amount, _])) =
            reading;
        let flag = self.unit_flag();
        let shown = Unit::of_epoch(amount).filter(|_| self.kind == Kind::Instant);
        self.epoch_unit = self.epoch_unit.or(shown);
        match (shown, self.epoch_unit) {
            (Some(shown), Some(first)) if shown == first => Ok(shown),
            (_, Some(_)) => Err(format!("is not an epoch time like those above it; give {flag}")),
            _ if self.kind == Kind::Instant && (3e4..7e4).contains(&amount.to_f64()) => {
                Err(format!(
                    "has no unit; give one, as in {flag} s, or {flag} d for a spreadsheet's serial dates"
                ))
            }
            _ => Err(format!(
                "has no unit; give one, as in {flag} ms, or end the column's name with it"
            )),
        }
    }

    fn convention(&self) -> Convention {
        match self.form {
            Some((Form::Date(_), _)) => Convention::DateOrder,
            _ => Convention::DecimalMark,
        }
    }

    /// Settles the open cells of each column by what the others have shown.
    pub fn settle(columns: &mut [&mut Self], habit: Habit) {
        let shown: Vec<_> = columns.iter().map(|it| (it.convention(), it.values.side())).collect();
        let is_one_day = Self::is_one_day(columns);
        for column in columns {
            let convention = column.convention();
            let mut sides = shown.iter().filter(|it| it.0 == convention).filter_map(|it| it.1);
            let agreed = sides.next().filter(|&first| sides.all(|side| side == first));
            column.values.assume(agreed);
            match convention {
                Convention::DecimalMark => column.values.assume_usual(habit),
                Convention::DateOrder => {
                    column.values.assume(is_one_day.then_some(Side::DAY_FIRST))
                }
            }
        }
    }

    /// If every date is the same open one, its order moves all times alike, and changes nothing.
    fn is_one_day(columns: &[&mut Self]) -> bool {
        let dates = || columns.iter().filter(|it| it.convention() == Convention::DateOrder);
        let all_open = dates().all(|column| {
            let present = column.values.so_far().iter().filter(|&&value| value != MISSING);
            present.count() == column.values.open().count()
        });
        let open = dates().flat_map(|column| column.values.open());
        let mut shifts = open.map(|[first, second]| first.wrapping_sub(second));
        all_open && shifts.next().is_some_and(|first| shifts.all(|shift| shift == first))
    }

    pub fn finish(self, warnings: &mut Vec<String>) -> Result<Vec<i64>> {
        if self.is_unit_given && !self.is_unit_used {
            let (flag, label) = (self.unit_flag(), &self.label);
            warnings.push(format!("{flag} has no effect on {label}, which has no bare numbers"));
        }
        let convention = self.convention();
        self.values.finish(convention, &self.label)
    }
}
