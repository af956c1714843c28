//! Cuts a stream into lines, without I/O. It never holds more than one line's limit, and a bad line
//! does not spoil the next.

use std::fmt;

use crate::Prefix;

/// What may stand before a line's ending: a CR as telnet sends it, and the end of a paste.
const SUFFIXES: [&[u8]; 2] = [b"\r\0", b"\x1b[201~"];

/// Cuts bytes into lines that end with LF or CRLF. It does no I/O, and how the bytes are split makes
/// no difference. What terminals and editors put before a line, a [`Prefix`], is skipped.
///
/// ```
/// let mut lines = amorphos_bridge::Lines::new(80);
/// lines.push(b"one\r\ntw");
/// assert_eq!(lines.next_line(), Some(Ok("one".into())));
/// assert_eq!(lines.next_line(), None);
/// ```
#[derive(Debug)]
pub struct Lines {
    most: usize,
    buffer: Vec<u8>,
    /// Where the current line starts, and how far it is known to have no LF.
    start: usize,
    searched: usize,
    skipping: bool,
}

/// A line that cannot be read. The next one can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BadLine {
    /// It is over the limit. This is reported at once, and the rest of it is discarded as it comes.
    TooLong,
    /// It is not UTF-8.
    NotUtf8,
}

impl fmt::Display for BadLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLong => "the line is too long",
            Self::NotUtf8 => "the line is not UTF-8",
        })
    }
}

impl std::error::Error for BadLine {}

impl Lines {
    /// Takes lines of up to `most` bytes, not counting their ending.
    pub fn new(most: usize) -> Self {
        Self {
            most,
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            skipping: false,
        }
    }

    /// Adds bytes. Take all lines before adding more, to keep memory bounded.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.start);
        self.searched -= self.start;
        self.start = 0;
        if self.buffer.is_empty() {
            self.buffer.shrink_to(4096);
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether every byte has been taken.
    pub fn is_empty(&self) -> bool {
        self.start == self.buffer.len() && !self.skipping
    }

    /// The next whole line, without its ending.
    pub fn next_line(&mut self) -> Option<Result<String, BadLine>> {
        loop {
            while !self.skipping && self.searched == self.start {
                match Prefix::of(&self.buffer[self.start..]) {
                    Prefix::Skip(length) => {
                        self.start += length;
                        self.searched = self.start;
                    }
                    Prefix::Unfinished => return None,
                    Prefix::None => break,
                }
            }
            let found = self.buffer[self.searched..]
                .iter()
                .position(|&byte| byte == b'\n');
            let end = found.map_or(self.buffer.len(), |at| self.searched + at);
            let line = &self.buffer[self.start..end];
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            self.searched = end + usize::from(found.is_some());
            if self.skipping || line.len() > self.most {
                self.start = self.searched;
                if !std::mem::replace(&mut self.skipping, found.is_none()) {
                    return Some(Err(BadLine::TooLong));
                }
                found?;
            } else {
                found?;
                self.start = self.searched;
                let strip =
                    |line, suffix: &&[u8]| <[u8]>::strip_suffix(line, *suffix).unwrap_or(line);
                let line = SUFFIXES.iter().fold(line, strip);
                return Some(String::from_utf8(line.to_vec()).map_err(|_| BadLine::NotUtf8));
            }
        }
    }
}
