//! Rows from JSON objects: one a line, spread over lines, or in an array.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::fmt;

use anyhow::{Result, bail, ensure};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::delimited::is_remark;
use super::text::{self, MAX_LINE, Text};
use super::{BadRow, CUT_SHORT, Header, Oddity, Row, SEARCHED, otlp, quoted, trim};

/// Nested objects give names such as `http.duration_ms`, down to this depth.
const MAX_DEPTH: usize = 8;
const MAX_KEYS: usize = 2_000;
/// One object of OTLP may be a whole export.
const MAX_BATCH: usize = 256 << 20;

pub fn is_json(head: &str) -> bool {
    let lines = head.split(['\n', '\r']).map(trim).filter(|line| !is_remark(line));
    lines.flat_map(str::chars).find(|c| !c.is_whitespace() && *c != '[') == Some('{')
}

/// A JSON object's text, and its first line.
type Record = (String, u64);

pub struct Json<'a> {
    text: Text<'a>,
    /// Records that were read in search of the keys.
    ahead: VecDeque<Result<Record>>,
    /// If the file is OTLP, the spans that are left of the last batch.
    spans: Option<VecDeque<Record>>,
    skips_bad_rows: bool,
    selected: Vec<(usize, String)>,
    width: usize,
    cut: Oddity,
}

impl<'a> Json<'a> {
    pub fn open(text: Text<'a>, is_otlp: bool, skips_bad_rows: bool) -> Result<(Header, Self)> {
        let (ahead, selected, cut) = (VecDeque::new(), Vec::new(), Oddity::default());
        let spans = is_otlp.then(VecDeque::new);
        let mut json = Self { text, ahead, spans, skips_bad_rows, selected, width: 0, cut };
        let mut names = Vec::<String>::new();
        let mut add_name = |key: &str, _: &str| {
            if names.len() < MAX_KEYS && !names.iter().any(|it| it.eq_ignore_ascii_case(key)) {
                names.push(key.to_owned());
            }
            Ok(())
        };
        while json.ahead.len() < SEARCHED
            && let Some(record) = json.next_record().transpose()
        {
            let walked = record.and_then(|it| walk(&it.0, it.1, "", 0, &mut add_name).map(|()| it));
            match walked {
                Err(error) if !(skips_bad_rows && error.is::<BadRow>()) => return Err(error),
                record => json.ahead.push_back(record),
            }
        }
        let Some(&(_, line)) = json.ahead.iter().flatten().next() else {
            bail!("the file holds no {}", if is_otlp { "span" } else { "whole JSON object" });
        };
        json.width = names.len();
        Ok((Header { line, names }, json))
    }

    pub fn select(&mut self, header: &Header, columns: impl Iterator<Item = usize>) {
        self.selected = columns.map(|at| (at, header.names[at].clone())).collect();
        self.selected.sort();
        self.selected.dedup();
    }

    pub fn read(&mut self, row: &mut Row) -> Result<bool> {
        let next = self.ahead.pop_front().or_else(|| self.next_record().transpose());
        let Some((record, line)) = next.transpose()? else {
            return Ok(false);
        };
        row.line = line;
        row.text.clear();
        row.cells.clear();
        row.cells.resize(self.width, 0..0);
        walk(&record, line, "", 0, &mut |key, value| {
            for (column, _) in self.selected.iter().filter(|it| it.1.eq_ignore_ascii_case(key)) {
                ensure!(
                    row.cells[*column].is_empty(),
                    BadRow(format!("line {line}: {} comes twice", quoted(key)))
                );
                let start = row.text.len();
                match value.starts_with('"').then(|| serde_json::from_str(value)) {
                    Some(Ok(Key(text))) => row.text.push_str(&text),
                    _ => row.text.push_str(value),
                }
                row.cells[*column] = start..row.text.len();
            }
            Ok(())
        })?;
        Ok(true)
    }

    /// Moves to the next opening brace. Returns false at the end.
    fn skip_to_record(&mut self) -> Result<bool> {
        loop {
            match self.text.available()?.first() {
                None => return Ok(false),
                Some(b'{') => return Ok(true),
                Some(byte) if b" \t\r\n,[]\0\x1e".contains(byte) => self.text.advance(1)?,
                Some(_) => {
                    let (line, mut rest) = (self.text.line(), String::new());
                    self.text.read_line(&mut rest)?;
                    let is_noise = is_remark(&rest) || trim(&rest).is_empty();
                    ensure!(
                        is_noise,
                        BadRow(format!(
                            "line {line}: expected a JSON object, not {}",
                            quoted(&rest)
                        ))
                    );
                }
            }
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        loop {
            let Some(spans) = &mut self.spans else { return self.next_object(MAX_LINE) };
            if let Some(span) = spans.pop_front() {
                return Ok(Some(span));
            }
            let Some((batch, line)) = self.next_object(MAX_BATCH)? else { return Ok(None) };
            let spans = otlp::spans(&batch).map_err(|error| invalid(&error, line))?;
            self.spans = Some(spans.into_iter().map(|span| (span, line)).collect());
        }
    }

    /// The text up to the brace that closes the next object.
    fn next_object(&mut self, most_bytes: usize) -> Result<Option<Record>> {
        if !self.skip_to_record()? {
            return Ok(None);
        }
        let (line, mut bytes, mut nesting) = (self.text.line(), Vec::new(), Nesting::default());
        loop {
            let available = self.text.available()?;
            if available.is_empty() {
                ensure!(self.text.line() == line, "line {line}: a JSON object is never closed");
                self.cut.note(line);
                return Ok(None);
            }
            // A writer that crashed and started again leaves a cut line among whole ones.
            if self.skips_bad_rows
                && available[0] == b'{'
                && matches!(bytes.last(), Some(b'\n' | b'\r'))
            {
                bail!(BadRow(format!("line {line}: a JSON object is never closed")));
            }
            let stop = available.iter().position(|&byte| nesting.stops_at(byte));
            let length = stop.map_or(available.len(), |stop| stop + 1);
            bytes.extend_from_slice(&available[..length]);
            self.text.advance(length)?;
            ensure!(
                bytes.len() <= most_bytes,
                "line {line}: a JSON object is never closed, or is longer than {} MiB, the limit",
                most_bytes >> 20
            );
            if nesting.depth == 0 {
                let mut record = String::new();
                text::decode(&bytes, &mut record);
                return Ok(Some((record, line)));
            }
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        self.cut.warning(CUT_SHORT).into_iter().collect()
    }
}

#[derive(Default)]
struct Nesting {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Nesting {
    /// Whether this byte ends a line, or the outermost object.
    fn stops_at(&mut self, byte: u8) -> bool {
        match byte {
            b'\n' | b'\r' => return true,
            _ if self.escaped => self.escaped = false,
            b'\\' => self.escaped = self.in_string,
            b'"' => self.in_string = !self.in_string,
            b'{' if !self.in_string => self.depth += 1,
            b'}' if !self.in_string => self.depth -= 1,
            _ => {}
        }
        self.depth == 0
    }
}

/// Shows `visit` each key's path and the JSON text of its value. Numbers stay text, because an
/// `f64` cannot hold an epoch time to the nanosecond.
fn walk(
    object: &str,
    line: u64,
    prefix: &str,
    depth: usize,
    visit: &mut dyn FnMut(&str, &str) -> Result<()>,
) -> Result<()> {
    let Fields(fields) = serde_json::from_str(object).map_err(|error| invalid(&error, line))?;
    for (Key(key), value) in fields {
        let path = if prefix.is_empty() { key } else { format!("{prefix}.{key}").into() };
        if value.get().starts_with('{') && depth < MAX_DEPTH {
            walk(value.get(), line, &path, depth + 1, visit)?;
        } else {
            visit(&path, value.get())?;
        }
    }
    Ok(())
}

/// `line` is the first of the text that was parsed.
fn invalid(error: &serde_json::Error, line: u64) -> BadRow {
    let message = error.to_string();
    let cause = crate::output::printable(message.split(" at line ").next().unwrap_or_default());
    let line = line + error.line().saturating_sub(1) as u64;
    BadRow(format!("line {line}, character {}: not valid JSON: {cause}", error.column()))
}

/// A string, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's fields in order, with any repeats.
struct Fields<'a>(Vec<(Key<'a>, &'a RawValue)>);

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}
