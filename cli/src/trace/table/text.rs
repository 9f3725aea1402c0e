//! From a file's bytes to lines of text, whatever its compression, encoding and line ends.

use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::output::show;

/// The longest line, or record that spans lines, in bytes.
pub const MAX_LINE: usize = 1 << 20;
/// Counts empty lines too, so that an endless stream of them ends.
const MAX_LINES: u64 = 1_000_000_000;
/// How much is looked at to tell the format.
const HEAD: u64 = 1 << 16;

const FOREIGN: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive or an Excel workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"PAR1", "a Parquet file"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ", "compressed with xz"),
    (b"BZh9", "compressed with bzip2"),
    (b"\xff\xfe\0\0", "in UTF-32"),
];

type Input<'a> = Box<dyn Read + 'a>;

/// The start of the input, and the whole of it.
fn peek(mut input: Input<'_>) -> Result<(Vec<u8>, Input<'_>)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

pub struct Text<'a> {
    input: BufReader<Input<'a>>,
    /// The number of the line that the next byte is on.
    line: u64,
    after_return: bool,
    bytes: Vec<u8>,
}

/// Where a line was, and whether it was finished.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub line: u64,
    pub is_unfinished: bool,
}

impl<'a> Text<'a> {
    /// Also gives the start of the text.
    pub fn open(input: Input<'a>) -> Result<(Self, String)> {
        let (mut head, mut input) = peek(input)?;
        if head.starts_with(b"\x1f\x8b") {
            (head, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        if let Some((_, kind)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            bail!("the file is {kind}; unpack it or save it as CSV in UTF-8");
        }
        let unmarked = match head[..] {
            [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true);
        let (head, input) = peek(Box::new(decoder.build(input)))?;
        let controls = head.iter().filter(|byte| matches!(byte, 1..=8 | 14..=25)).count();
        ensure!(
            controls <= head.len() / 32,
            "the file is not text; expected CSV, TSV or JSON Lines"
        );
        let input = BufReader::with_capacity(HEAD as usize, input);
        let text = Self { input, line: 1, after_return: false, bytes: Vec::new() };
        Ok((text, String::from_utf8_lossy(&head).into_owned()))
    }

    /// The number of the line that the next byte is on.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The bytes at hand, of which there are none only at the end. They never start with the
    /// second half of a line end.
    pub fn available(&mut self) -> Result<&[u8]> {
        if std::mem::take(&mut self.after_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        Ok(self.input.fill_buf()?)
    }

    /// Moves past `count` available bytes, of which only the last may end a line.
    pub fn advance(&mut self, count: usize) -> Result<()> {
        let last = self.input.buffer()[..count].last().copied();
        self.input.consume(count);
        self.after_return = last == Some(b'\r');
        self.line += u64::from(matches!(last, Some(b'\r' | b'\n')));
        ensure!(self.line <= MAX_LINES, "more than {} lines, the limit", show::count(MAX_LINES));
        Ok(())
    }

    /// Appends the next line to `text`, without its end.
    pub fn read_line(&mut self, text: &mut String) -> Result<Option<Place>> {
        let line = self.line;
        self.bytes.clear();
        let is_unfinished = loop {
            if self.available()?.is_empty() {
                break true;
            }
            let available = self.input.buffer();
            let end = memchr::memchr2(b'\n', b'\r', available);
            let length = end.unwrap_or(available.len());
            self.bytes.extend_from_slice(&available[..length]);
            ensure!(self.bytes.len() <= MAX_LINE, "line {line} is longer than 1 MiB, the limit");
            self.advance(length + usize::from(end.is_some()))?;
            if end.is_some() {
                break false;
            }
        };
        if is_unfinished && self.bytes.is_empty() {
            return Ok(None);
        }
        decode(&self.bytes, text);
        Ok(Some(Place { line, is_unfinished }))
    }
}

/// Appends UTF-8 or, failing that, what Excel writes in the West. Replacing the bad bytes would
/// turn `µs` into `s`.
pub fn decode(bytes: &[u8], text: &mut String) {
    match std::str::from_utf8(bytes) {
        Ok(valid) => text.push_str(valid),
        Err(_) => text.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0),
    }
}
