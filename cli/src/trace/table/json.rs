//! Rows from JSON objects: one a line, spread over lines, or in an array.

use std::borrow::Cow;
use std::collections::VecDeque;

use anyhow::{Result, bail, ensure};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::{Value, from_slice, value::RawValue};

use super::text::{MAX_LINE, Text, is_remark};
use super::{Next, SEARCHED, otlp};
use crate::trace::cell::{quoted, trim};
use crate::trace::header::{CUT_SHORT, Header, Row};

/// Nested objects give names such as `http.duration_ms`, down to this depth.
const MAX_DEPTH: usize = 8;
const MAX_KEYS: usize = 2_000;
/// One object of OTLP may be a whole export.
const MAX_BATCH: usize = 256 << 20;

pub fn is_json(head: &str) -> bool {
    let lines = head.lines().map(trim).filter(|line| !is_remark(line));
    lines.flat_map(str::chars).find(|c| !c.is_whitespace() && *c != '[') == Some('{')
}

pub struct Json<'a> {
    text: Text<'a>,
    is_otlp: bool,
    /// The first line and the text of each object that was read ahead, or why it is no row.
    ahead: VecDeque<(u32, Result<String, Next>)>,
}

impl<'a> Json<'a> {
    pub fn open(text: Text<'a>, is_otlp: bool) -> Result<(Header, Self)> {
        let mut json = Self { text, is_otlp, ahead: VecDeque::new() };
        while json.ahead.len() < SEARCHED && json.read_ahead()? {}
        let (mut names, mut first) = (Vec::<String>::new(), None);
        for (line, object) in json.ahead.iter().take(SEARCHED) {
            let Ok(object) = object else { continue };
            first.get_or_insert(*line);
            walk(object, "", 0, &mut |key, _| {
                if names.len() < MAX_KEYS && !names.iter().any(|it| it.eq_ignore_ascii_case(key)) {
                    names.push(key.to_owned());
                }
            })?;
        }
        match (first, json.ahead.front()) {
            (Some(line), _) => Ok((Header { line, names }, json)),
            (_, Some((_, Err(Next::Bad(fault))))) => bail!("{fault}"),
            _ => bail!("the file holds no {}", if is_otlp { "span" } else { "whole JSON object" }),
        }
    }

    /// Fills only the `selected` columns. A string keeps its quotes, so an empty one is there.
    pub fn read(&mut self, header: &Header, selected: &[usize], row: &mut Row) -> Result<Next> {
        while self.ahead.is_empty() && self.read_ahead()? {}
        let Some((line, object)) = self.ahead.pop_front() else { return Ok(Next::End) };
        row.line = line;
        let object = match object {
            Ok(object) => object,
            Err(next) => return Ok(next),
        };
        let (mut cells, mut next) = (vec![""; header.names.len()], Next::Row);
        walk(&object, "", 0, &mut |key, value| {
            let column = selected.iter().find(|&&at| header.names[at].eq_ignore_ascii_case(key));
            if column.is_some_and(|&at| !std::mem::replace(&mut cells[at], value).is_empty()) {
                next = Next::Bad(format!("line {line}: {} comes twice", quoted(key)));
            }
        })?;
        row.cells.clear();
        for cell in cells {
            match cell.contains('\\').then(|| serde_json::from_str::<String>(cell)) {
                Some(Ok(unescaped)) => row.cells.push_field(&unescaped),
                _ => row.cells.push_field(cell),
            }
        }
        Ok(next)
    }

    /// Reads an object, or a line that is none. False at the end.
    fn read_ahead(&mut self) -> Result<bool> {
        let mut shares_line = false;
        while let Some(&byte) = self.text.rest().first().filter(|it| b" \t\n,[]\0\x1e".contains(it))
        {
            shares_line = byte != b'\n' && (shares_line || b",[".contains(&byte));
            self.text.advance(1)?;
        }
        let (line, mut other) = (self.text.line, String::new());
        if !self.text.rest().starts_with(b"{") {
            let is_line = self.text.read_line(&mut other)?;
            if let Some(other) = Some(trim(&other)).filter(|it| !it.is_empty() && !is_remark(it)) {
                let fault = format!("line {line}: expected a JSON object, not {}", quoted(other));
                self.ahead.push_back((line, Err(Next::Bad(fault))));
            }
            return Ok(is_line);
        }
        match self.object()? {
            Ok(batch) if self.is_otlp => match otlp::spans(&batch) {
                Ok(spans) => self.ahead.extend(spans.into_iter().map(|span| (line, Ok(span)))),
                Err(error) => self.ahead.push_back((line, Err(Next::Bad(fault(&error, line))))),
            },
            Ok(object) => self.ahead.push_back((line, Ok(object))),
            Err(error) if error.is_eof() && error.line() == 1 => {
                self.text.advance(self.text.rest().len())?;
                self.ahead.push_back((line, Err(Next::LeftOut(CUT_SHORT))));
            }
            // Leaving out the line would take the other objects on it along, uncounted.
            Err(error) if shares_line => bail!(fault(&error, line)),
            Err(error) => {
                while self.text.read_line(&mut String::new())?
                    && !self.text.rest().trim_ascii_start().starts_with(b"{")
                {}
                self.ahead.push_back((line, Err(Next::Bad(fault(&error, line)))));
            }
        }
        Ok(true)
    }

    /// Moves past the next object if it is sound.
    fn object(&mut self) -> Result<serde_json::Result<String>> {
        let limit = if self.is_otlp { MAX_BATCH } else { MAX_LINE };
        loop {
            let rest = &self.text.rest()[..self.text.rest().len().min(limit)];
            let mut objects = serde_json::Deserializer::from_slice(rest).into_iter::<&RawValue>();
            let object = objects.next().expect("a brace is next").map(|it| it.get().to_owned());
            let is_open = object.as_ref().is_err_and(serde_json::Error::is_eof);
            ensure!(
                !is_open || rest.len() < limit,
                "line {}: a JSON object is never closed, or is longer than {} MiB, the limit",
                self.text.line,
                limit >> 20
            );
            match object {
                Ok(object) => return self.text.advance(object.len()).map(|()| Ok(object)),
                Err(_) if is_open && !self.text.is_complete => self.text.widen()?,
                // Building a value names a fault better than skipping over it does.
                Err(it) => return Ok(Err(from_slice::<Value>(rest).err().unwrap_or(it))),
            }
        }
    }
}

/// What is wrong with the object that starts on `line`.
fn fault(error: &serde_json::Error, line: u32) -> String {
    let message = error.to_string();
    let cause = crate::output::printable(message.split(" at line ").next().unwrap_or_default());
    match error.line().saturating_sub(1) as u32 {
        0 => format!("line {line}, character {}: not valid JSON: {cause}", error.column()),
        below => format!(
            "line {line}: a JSON object is never closed, or is not valid on line {}: {cause}",
            line + below
        ),
    }
}

/// Shows `visit` each key's path and the JSON text of its value. Numbers stay text, because an
/// `f64` cannot hold an epoch time to the nanosecond.
fn walk<'a>(
    object: &'a str,
    prefix: &str,
    depth: usize,
    visit: &mut dyn FnMut(&str, &'a str),
) -> serde_json::Result<()> {
    for (Key(key), value) in serde_json::Deserializer::from_str(object).deserialize_map(Fields)? {
        let path = if prefix.is_empty() { key } else { format!("{prefix}.{key}").into() };
        if value.get().starts_with('{') && depth < MAX_DEPTH {
            walk(value.get(), &path, depth + 1, visit)?;
        } else {
            visit(&path, value.get());
        }
    }
    Ok(())
}

/// A string, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Gives an object's fields in order, with any repeats, which a map would hide.
struct Fields;

impl<'a> Visitor<'a> for Fields {
    type Value = Vec<(Key<'a>, &'a RawValue)>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
