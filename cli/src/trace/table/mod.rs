//! A file as named columns and numbered rows of text, be it delimited, JSON or lines of a pattern.

mod delimited;
mod json;
mod lines;
mod nginx;
mod otlp;
mod search;
mod text;

use std::collections::BTreeSet;
use std::io::Read;

use anyhow::{Result, bail, ensure};
use regex::Regex;

use super::TraceArgs;
use super::cell::{Habit, quoted};
use super::filter::Filter;
use super::formats::{COMBINED, Format, PATTERN, Syntax};
use super::header::{Header, Oddities, Row};
use super::read_as::ReadAs;
use crate::output::{printable, show};
use delimited::Delimited;
use json::Json;
use lines::Lines;
use nginx::Additions;
use text::Text;

/// The most rows that a trace may hold.
pub const MAX_ROWS: u64 = 50_000_000;
/// How many lines or records are searched for the names of the columns.
pub const SEARCHED: usize = 200;
/// How many bytes are looked at to tell the format.
const HEAD: usize = 1 << 18;
/// How many services a warning names.
const MOST_OWNERS: usize = 5;
const UNMATCHED: &str = "does not match the pattern, and is left out";

/// What came of reading on.
enum Next {
    Row,
    End,
    /// With the warning that says why.
    LeftOut(&'static str),
    /// A fault that leaves the rows after it readable.
    Bad(String),
}

enum Source<'a> {
    Delimited(Box<Delimited<'a>>),
    Json(Json<'a>),
    Lines(Lines<'a>),
}

pub struct Table<'a> {
    pub header: Header,
    pub format: &'static Format,
    pub filter: Filter,
    pub oddities: Oddities,
    source: Source<'a>,
    /// The columns that are read, and how many cells a row needs to reach those that matter.
    selected: (Vec<usize>, usize),
    skips_bad_rows: bool,
    /// How many were skipped, and what was wrong with the first.
    bad: Option<(u64, String)>,
    /// The rows that were handed out and not refused.
    kept: u64,
    filtered: u64,
    /// The column that names each row's service, and the first few names in it.
    owners: Option<(usize, BTreeSet<String>)>,
}

impl<'a> Table<'a> {
    /// Finds the header, which is the line with the most names that `is_known` accepts.
    pub fn open(
        input: impl Read + 'a,
        args: &TraceArgs,
        is_known: &dyn Fn(&str) -> bool,
    ) -> Result<Self> {
        let mut text = Text::open(input)?;
        let head = text.rest().get(..HEAD).unwrap_or(text.rest());
        let head = String::from_utf8_lossy(head).into_owned();
        let stated = args.pattern.as_ref().map(|_| &PATTERN).or(args.log_format);
        let stated = stated.or_else(|| Format::by_opening(&head));
        let syntax = stated.map_or(Syntax::Table, |format| format.syntax);
        let (mut header, source) = if args.pattern.is_some() || syntax == Syntax::Nginx {
            let pattern = args.pattern.clone().map_or_else(|| Regex::new(COMBINED), Ok)?;
            let names = pattern.capture_names().flatten().map(str::to_owned).collect();
            let mut header = Header { line: 1, names };
            let ends = head.lines().filter_map(|line| Some(&line[pattern.find(line)?.end()..]));
            let find = || Additions::find(&ends.collect::<Vec<_>>(), &mut header, args);
            let additions = (syntax == Syntax::Nginx).then(find).transpose()?;
            (header, Source::Lines(Lines { text, pattern, additions }))
        } else if syntax != Syntax::Table || json::is_json(&head) {
            let (header, objects) = Json::open(text, syntax == Syntax::Otlp)?;
            (header, Source::Json(objects))
        } else {
            let found = search::find(&head, is_known, !args.conditions.is_empty())?;
            while text.line < found.next_line && text.read_line(&mut String::new())? {}
            (found.header, Source::Delimited(Box::new(Delimited::new(text, found.delimiter))))
        };
        let format = stated.unwrap_or_else(|| Format::by_names(&header, &head));
        if let (Some(key), Source::Json(_)) = (format.error_key, &source) {
            header.names.extend(header.position(key).is_none().then(|| key.to_owned()));
        }
        Ok(Self {
            filter: Filter::new(&header, format, [&args.conditions, &args.failed])?,
            owners: format.owner.and_then(|name| Some((header.position(name)?, BTreeSet::new()))),
            oddities: Oddities::default(),
            selected: (Vec::new(), 0),
            skips_bad_rows: args.skip_bad_rows,
            bad: None,
            kept: 0,
            filtered: 0,
            header,
            format,
            source,
        })
    }

    /// Says which columns will be read, of which a row may lack the `optional` ones. The others may
    /// then come out empty.
    pub fn select(&mut self, columns: &[usize], optional: impl IntoIterator<Item = usize>) {
        let tested = self.filter.columns().chain(self.owners.as_ref().map(|it| it.0));
        let needed = columns.iter().max().map_or(0, |last| last + 1);
        self.selected = (tested.chain(optional).chain(columns.iter().copied()).collect(), needed);
    }

    /// Reads the next row that holds data and passes the filter. Returns false at the end.
    pub fn read(&mut self, row: &mut Row) -> Result<bool> {
        loop {
            match self.next(row)? {
                Next::Row => break,
                Next::End => return Ok(false),
                Next::LeftOut(why) => self.oddities.note(row.line, why),
                Next::Bad(fault) => self.note_bad(fault)?,
            }
        }
        if let Some((column, names)) = self.owners.as_mut().filter(|it| it.1.len() < MOST_OWNERS) {
            names.insert(quoted(row.cell(*column)));
        }
        self.kept += 1;
        let line = row.line;
        ensure!(self.kept <= MAX_ROWS, "line {line}: more than 50 million rows, the limit");
        Ok(true)
    }

    fn next(&mut self, row: &mut Row) -> Result<Next> {
        let (names, is_delimited) = (&self.header.names, self.delimiter().is_some());
        loop {
            let next = match &mut self.source {
                Source::Delimited(rows) => rows.read(row)?,
                Source::Json(objects) => objects.read(&self.header, &self.selected.0, row)?,
                Source::Lines(lines) => lines.read(row)?,
            };
            if !matches!(next, Next::Row) {
                return Ok(next);
            } else if is_delimited && row.is_decoration() {
                continue;
            } else if is_delimited && row.texts().eq(names) {
                return Ok(Next::LeftOut("the header comes again; all rows are taken as one set"));
            } else if !self.filter.keeps(row)? {
                // Such a row may be of another kind, and so of another width.
                self.filtered += 1;
                continue;
            } else if !is_delimited {
                return Ok(next);
            }
            let next = delimited::check_width(&self.header, row, self.selected.1);
            if matches!(next, Next::Row)
                && names.iter().skip(row.cells.len()).any(|it| !it.is_empty())
            {
                let why = "fewer cells than the header; the last ones are taken as missing";
                self.oddities.note(row.line, why);
            }
            return Ok(next);
        }
    }

    /// Takes back the row that was read last, as a bad one.
    pub fn refuse(&mut self, fault: String) -> Result<()> {
        self.kept -= 1;
        self.note_bad(fault)
    }

    fn note_bad(&mut self, fault: String) -> Result<()> {
        match (self.skips_bad_rows, self.kept) {
            (true, _) => self.bad.get_or_insert((0, fault)).0 += 1,
            // A fault in the first row is more likely the whole file's.
            (false, 0) => bail!(fault),
            (false, _) => bail!("{fault}. To leave such rows out, give --skip-bad-rows"),
        }
        Ok(())
    }

    /// The format, what was left out, and the warnings. Fails if none of the `rows` was used.
    pub fn account(&self, file: &str, rows: usize) -> Result<ReadAs> {
        let (rows, filters, title) = (rows as u64, self.filter.conditions(), self.format.title);
        match (&self.bad, &self.source) {
            _ if rows > 0 => {}
            (Some((_, first)), _) => bail!("every row is bad: {first}"),
            _ if self.filtered > 0 => {
                let (all, wanted) = (show::count(self.filtered), printable(&show::list(&filters)));
                bail!("none of the {all} rows has {wanted}; choose others with --where")
            }
            (_, Source::Lines(_)) => bail!("no line matches the pattern; give another --pattern"),
            _ => bail!("there are no rows below the header on line {}", self.header.line),
        }
        let mut read_as = ReadAs { files: vec![file.to_owned()], ..ReadAs::default() };
        (read_as.format, read_as.title, read_as.filters) = (self.format.name, title, filters);
        (read_as.rows, read_as.filtered_rows) = (rows, self.filtered);
        read_as.skipped_rows = self.oddities.count(UNMATCHED);
        read_as.warnings.extend(self.oddities.warnings());
        if let Some((count, first)) = &self.bad {
            read_as.skipped_rows += count;
            let (count, all) = (show::count(*count), show::count(count + rows));
            let effect = "bad rows are left out, and their load with them";
            read_as.warnings.push(format!("{first}; {effect}: {count} of {all}"));
        }
        if let Some((column, names)) = self.owners.as_ref().filter(|it| it.1.len() > 1) {
            let names = show::list(&Vec::from_iter(names.iter().cloned()));
            read_as.warnings.push(format!(
                "the spans of several services, such as {names}, are taken as one load; choose one \
                 with --where {}=NAME",
                self.header.names[*column]
            ));
        }
        Ok(read_as)
    }

    fn delimiter(&self) -> Option<u8> {
        if let Source::Delimited(rows) = &self.source { Some(rows.delimiter) } else { None }
    }

    pub fn decimal_habit(&self) -> Habit {
        match self.delimiter() {
            Some(b';') => Habit::Either,
            Some(b',') | None => Habit::Point,
            Some(_) => Habit::MostlyPoint,
        }
    }
}
