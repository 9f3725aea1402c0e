//! A window on a file's text, which always holds the next line or record whole.

use std::io::{Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The longest line, or record that spans lines, in bytes.
pub const MAX_LINE: usize = 1 << 20;
/// Counts empty lines too, so that an endless stream of them ends.
const MAX_LINES: u32 = 1_000_000_000;

const FOREIGN: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or an Excel workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"PAR1", "a Parquet file"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ", "compressed with xz"),
    (b"BZh9", "compressed with bzip2"),
];

pub struct Text<'a> {
    input: Box<dyn Read + 'a>,
    /// UTF-8, with every kind of line end as `\n`.
    window: Vec<u8>,
    at: usize,
    after_return: bool,
    /// Whether the window reaches the end of the file.
    pub is_complete: bool,
    /// The number of the line that the next byte is on.
    pub line: u32,
}

impl<'a> Text<'a> {
    pub fn open(mut input: impl Read + 'a) -> Result<Self> {
        let mut magic = Vec::new();
        input.by_ref().take(8).read_to_end(&mut magic)?;
        if let Some((_, kind)) = FOREIGN.iter().find(|(start, _)| magic.starts_with(start)) {
            bail!("the file is {kind}; unpack it or save it as CSV in UTF-8");
        }
        let (is_gzip, input) = (magic.starts_with(b"\x1f\x8b"), Cursor::new(magic).chain(input));
        let input: Box<dyn Read> =
            if is_gzip { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
        let mut decoder = DecodeReaderBytesBuilder::new();
        let input = Box::new(decoder.encoding(Some(UTF_8)).bom_override(true).build(input));
        let mut text =
            Self { input, window: vec![], at: 0, after_return: false, is_complete: false, line: 1 };
        text.advance(0)?;
        let controls = text.window.iter().take(64).filter(|it| matches!(it, 1..=8 | 14..=25));
        ensure!(
            controls.count() < 4 && !matches!(text.window[..], [a, b, ..] if (a == 0) != (b == 0)),
            "the file is not text in UTF-8, or in UTF-16 with a byte order mark; save it as UTF-8"
        );
        Ok(text)
    }

    /// What has not been read: the rest of the file, or else more than [`MAX_LINE`] of it.
    pub fn rest(&self) -> &[u8] {
        &self.window[self.at..]
    }

    /// Reads as much again as the window holds.
    pub fn widen(&mut self) -> Result<()> {
        self.window.drain(..std::mem::take(&mut self.at));
        let (mut more, wanted) = (Vec::new(), self.window.len().max(MAX_LINE));
        self.is_complete = self.input.by_ref().take(wanted as u64).read_to_end(&mut more)? < wanted;
        for byte in more {
            if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                self.window.push(if byte == b'\r' { b'\n' } else { byte });
            }
        }
        Ok(())
    }

    pub fn advance(&mut self, count: usize) -> Result<()> {
        self.line += memchr::memchr_iter(b'\n', &self.rest()[..count]).count() as u32;
        ensure!(self.line <= MAX_LINES, "more than a billion lines, the limit");
        self.at += count;
        while self.rest().len() <= MAX_LINE && !self.is_complete {
            self.widen()?;
        }
        Ok(())
    }

    /// Appends the next line to `text`, with its end if it has one. False if there is none.
    pub fn read_line(&mut self, text: &mut String) -> Result<bool> {
        let length = memchr::memchr(b'\n', self.rest()).map_or(self.rest().len(), |end| end + 1);
        ensure!(length <= MAX_LINE, "line {} is longer than 1 MiB, the limit", self.line);
        text.push_str(&String::from_utf8_lossy(&self.rest()[..length]));
        self.advance(length).map(|()| length > 0)
    }
}

/// A comment, a W3C log's directive or a Markdown fence. `#DIV/0!`, `####` and `#17` are cells.
pub fn is_remark(line: &str) -> bool {
    let first = line.trim_start().split([' ', '\n']).next().unwrap_or_default();
    let directive = first.strip_prefix('#').and_then(|name| name.strip_suffix(':'));
    let is_directive = directive.is_some_and(|name| name.starts_with(char::is_uppercase));
    is_directive || matches!(first, "#" | "##" | "//") || first.starts_with("```")
}
