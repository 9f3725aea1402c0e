//! One column of times, in nanoseconds.

use super::TraceArgs;
use super::cell::{self, Form, Habit, Unit, Values, date, number, quoted};
use super::header::is_same_name;
use super::names::{self, Role};
use super::table::Table;

/// The value of an empty cell.
pub const MISSING: i64 = i64::MIN;
const TOO_LARGE: &str = "is too large for a time; is the unit right?";

#[derive(Default)]
pub struct Column {
    pub part: Role,
    pub index: usize,
    pub label: String,
    /// That of all its cells, with the first line that had it.
    pub form: Option<(Form, u32)>,
    pub values: Values<i64>,
    /// The numbers that have no unit. The file is refused for them, once they show their size.
    pub unitless: Vec<f64>,
    /// The sides that the flags give, for numbers and for dates.
    sides: [Option<usize>; 2],
    unit_flag: (&'static str, Option<Unit>),
    /// From the flag, the column's name, the format or a row of units.
    unit: Option<Unit>,
    /// That in which bare numbers were read. If it was not stated, their size showed it.
    used_unit: Option<Unit>,
}

impl Column {
    pub fn new(part: Role, index: usize, table: &Table, args: &TraceArgs) -> Self {
        let (name, label) = (&table.header.names[index], table.header.label(index));
        let usual = table.format.column(part, &table.header).filter(|it| is_same_name(it, name));
        let (unit_flag, usual) = match part {
            Role::Service => {
                (("--service-unit", args.service_unit), usual.map(|_| table.format.unit))
            }
            _ => (("--arrival-unit", args.arrival_unit), None),
        };
        let unit = unit_flag.1.or(names::unit(name)).or(usual.and_then(Unit::named));
        let sides = [args.decimal, args.date_order];
        Self { part, index, label, sides, unit_flag, unit, ..Self::default() }
    }

    pub fn is_instant(&self) -> bool {
        !matches!(self.part, Role::Gap | Role::Service)
    }

    /// How the values were read: `ms`, `epoch s`, `dates`.
    pub fn unit_name(&self) -> String {
        match (self.used_unit, &self.form) {
            (Some(unit), _) if self.unit.is_none() => format!("epoch {unit}"),
            (Some(unit), _) => unit.to_string(),
            _ if self.values.is_of_dates => "dates".to_owned(),
            (_, Some((Form::Clock, _))) => "times of day".to_owned(),
            _ => "units as written".to_owned(),
        }
    }

    /// Takes the unit from a row of units under the header.
    pub fn take_unit(&mut self, unit: Unit, line: u32) -> anyhow::Result<()> {
        let (label, (flag, given)) = (&self.label, self.unit_flag);
        anyhow::ensure!(
            given.is_some() || *self.unit.get_or_insert(unit) == unit,
            "line {line}, {label}: the unit differs from the header's; choose with {flag}"
        );
        Ok(())
    }

    pub fn push(&mut self, text: &str, line: u32, is_required: bool) -> Result<(), String> {
        let outcome = if !is_required && cell::is_missing(text) {
            self.values.push([Some(MISSING); 2], (line, text), Ok)
        } else if text.is_empty() {
            Err("the value is missing".to_owned())
        } else {
            self.push_value(&cell::plain(text), line).map_err(|it| format!("{} {it}", quoted(text)))
        };
        outcome.map_err(|cause| format!("line {line}, {}: {cause}", self.label))
    }

    fn push_value(&mut self, text: &str, line: u32) -> Result<(), String> {
        let is_instant = self.is_instant();
        let number = match number::parse(text) {
            Some(reading) => Some((reading, self.unit_of(number::size(reading))?)),
            None => Unit::split(text),
        };
        let (reading, form) = if let Some((reading, unit)) = number {
            self.keep_to(Form::Number, line)?;
            return self.values.push(reading, (line, text), |amount| match unit.nanos(amount) {
                None | Some(MISSING) => Err(TOO_LARGE.to_owned()),
                Some(..0) if !is_instant => Err("is negative".to_owned()),
                Some(nanos) => Ok(nanos),
            });
        } else if is_instant && let Some(date) = date::parse(text) {
            date
        } else if let Some(nanos) = date::parse_clock(text) {
            ([Some(nanos); 2], if is_instant { Form::Clock } else { Form::Number })
        } else if let (false, Ok(time)) = (text.contains(':'), crate::duration::parse(text)) {
            ([Some(time.as_nanos().try_into().map_err(|_| TOO_LARGE)?); 2], Form::Number)
        } else if is_instant {
            return Err("is not a number, or a date and time such as 2024-01-31 18:17:03.25".into());
        } else {
            return Err("is not a number, or a duration such as 250ms or 00:00:00.25".into());
        };
        self.keep_to(form, line)?;
        self.values.push(reading, (line, text), Ok)
    }

    fn keep_to(&mut self, form: Form, line: u32) -> Result<(), String> {
        let (first, at) = self.form.get_or_insert((form.clone(), line));
        if *first != form {
            return Err(format!("is {form}, but line {at} has {first}"));
        }
        self.values.is_of_dates = !matches!(form, Form::Number | Form::Clock);
        self.values.assume(self.sides[usize::from(self.values.is_of_dates)]);
        Ok(())
    }

    /// The unit of a bare number. With none stated, only an epoch time shows its own.
    fn unit_of(&mut self, amount: f64) -> Result<Unit, String> {
        let flag = self.unit_flag.0;
        let shown = self.unit.or_else(|| Unit::of_epoch(amount).filter(|_| self.is_instant()));
        self.used_unit = self.used_unit.or(shown);
        if shown != self.used_unit {
            return Err(format!("is not an epoch time like those above it; give {flag}"));
        } else if shown.is_none() && self.form.is_some() && self.unitless.is_empty() {
            return Err(format!("has no unit, unlike those above it; give {flag}"));
        }
        self.unitless.extend(shown.is_none().then_some(amount));
        // Any unit will do for a file that is to be refused.
        Ok(shown.unwrap_or(Unit::NANOSECOND))
    }

    /// Settles the open cells of each column by what the others have shown.
    pub fn settle(columns: &mut [Self], habit: Habit) {
        let mut values: Vec<_> = columns.iter_mut().map(|column| &mut column.values).collect();
        Values::settle(&mut values, habit);
        values.retain(|values| values.is_of_dates);
        // If every date is the same open one, its order moves all times alike, and changes nothing.
        let pairs = values.iter().flat_map(|it| it.pairs()).filter(|pair| *pair.0 != MISSING);
        let shifts = pairs.map(|(first, second)| first.wrapping_sub(*second));
        if shifts.clone().min() == shifts.max() {
            values.iter_mut().for_each(|values| values.assume(Some(0)));
        }
    }

    /// What the user must still say about this column.
    pub fn questions(&self) -> impl Iterator<Item = String> {
        let (label, flag) = (&self.label, self.unit_flag.0);
        let unit = self.unitless.last().zip(self.form.as_ref()).map(|(last, (_, line))| {
            let (first, count) = (self.unitless[0], self.unitless.len() as f64);
            let sum = if self.is_instant() { last - first } else { self.unitless.iter().sum() };
            let likely = match (sum / count).abs() {
                _ if self.is_instant() && (3e4..7e4).contains(&first) => "d",
                // A byte that was lost from the name is likely to be a µ.
                _ if label.contains('\u{fffd}') => "us",
                1e6.. => "ns",
                2e4.. => "us",
                ..10.0 if self.unitless.iter().any(|it| it.fract() != 0.0) => "s",
                _ => "ms",
            };
            format!(
                "line {line}, {label}: `{first}` has no unit; give one, or end the column's name \
                 with it. The sizes suggest {flag} {likely}"
            )
        });
        unit.into_iter().chain(self.values.question(label))
    }

    pub fn idle_flag(&self) -> Option<String> {
        let (label, (flag, given)) = (&self.label, self.unit_flag);
        let is_idle = given.is_some() && self.used_unit.is_none();
        is_idle.then(|| format!("{flag} has no effect on {label}, which has no bare numbers"))
    }
}
