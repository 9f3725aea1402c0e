//! A line of text that is `Copy`, as a diagnosis must be.

use std::fmt::{self, Debug};

const ROOM: usize = 320;
const CUT: char = '…';

#[derive(Clone, Copy)]
pub(super) struct Remark {
    bytes: [u8; ROOM],
    len: u16,
}

impl Remark {
    /// Keeps as much of the line as fits.
    pub(super) fn new(mut line: String) -> Self {
        if line.len() > ROOM {
            let end = (0..=ROOM - CUT.len_utf8()).rfind(|&end| line.is_char_boundary(end));
            line.truncate(end.unwrap_or(0));
            line.push(CUT);
        }
        let mut bytes = [0; ROOM];
        bytes[..line.len()].copy_from_slice(line.as_bytes());
        Self { bytes, len: line.len() as u16 }
    }

    pub(super) fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len.into()]).unwrap_or_default()
    }
}

impl Debug for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
