//! The first line and the header lines, which requests and responses have alike. No more than a
//! head's limit is searched.

use amorphos_bridge::Prefix;

use super::Refusal;

/// The longest head, with its blank line.
pub const HEAD_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 64;

#[derive(Debug)]
pub(super) struct Head {
    pub(super) line: String,
    headers: Vec<(String, String)>,
}

/// Bytes that have come and are not yet taken.
#[derive(Debug, Default)]
pub(super) struct Buffer {
    pub(super) bytes: Vec<u8>,
    /// How far the head is known not to end, so that a trickle is not searched over and over.
    searched: usize,
}

impl Buffer {
    pub(super) fn take(&mut self, length: usize) -> Vec<u8> {
        self.searched = 0;
        let rest = self.bytes.split_off(length);
        std::mem::replace(&mut self.bytes, rest)
    }

    /// Skips the blank lines that may follow the content before, and what terminals and editors put
    /// before a line. Says whether the head's first byte has come.
    fn skip_to_head(&mut self) -> bool {
        let mut at = 0;
        let has_begun = loop {
            at += match Prefix::of(&self.bytes[at..]) {
                Prefix::Skip(length) => length,
                Prefix::Unfinished => break false,
                Prefix::None if matches!(self.bytes[at], b'\r' | b'\n') => 1,
                Prefix::None => break true,
            };
        };
        self.bytes.drain(..at);
        has_begun
    }

    /// The next head, once it is whole. One that is refused stays in the buffer.
    pub(super) fn head(&mut self) -> Result<Option<Head>, Refusal> {
        if !self.skip_to_head() {
            return Ok(None);
        }
        let visible = &self.bytes[..self.bytes.len().min(HEAD_BYTES)];
        let ends = |&end: &usize| {
            matches!(
                visible[..end],
                [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n']
            )
        };
        let Some(end) = (self.searched..=visible.len()).find(ends) else {
            self.searched = visible.len();
            return match visible.len() {
                HEAD_BYTES => Err(Refusal::new(
                    431,
                    format!("the head is over the limit of {HEAD_BYTES} bytes"),
                )),
                _ => Ok(None),
            };
        };
        let head = Head::parse(&visible[..end])?;
        self.take(end);
        Ok(Some(head))
    }

    /// As much of the first line as a head could hold.
    pub(super) fn first_line(&self) -> String {
        first_line(&self.bytes[..self.bytes.len().min(HEAD_BYTES)]).0
    }
}

fn first_line(bytes: &[u8]) -> (String, &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    let line = parts.next().unwrap_or_default();
    let line = String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line));
    (line.into_owned(), parts.next().unwrap_or_default())
}

impl Head {
    fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        // httparse refuses a first line that says YAMTP, so it gets only the rest.
        let ((line, rest), mut slots) = (first_line(bytes), [httparse::EMPTY_HEADER; MOST_HEADERS]);
        let headers = match httparse::parse_headers(rest, &mut slots) {
            Ok(httparse::Status::Complete((_, headers))) => headers,
            Err(httparse::Error::TooManyHeaders) => {
                return Err(Refusal::new(
                    431,
                    format!("there are more than {MOST_HEADERS} header lines"),
                ));
            }
            _ => return Err(Refusal::new(400, "a header line is malformed")),
        };
        let own = |header: &httparse::Header<'_>| {
            (
                header.name.to_ascii_lowercase(),
                String::from_utf8_lossy(header.value.trim_ascii()).into_owned(),
            )
        };
        Ok(Self {
            line,
            headers: headers.iter().map(own).collect(),
        })
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.headers.iter().filter(move |(known, _)| known == name);
        named.map(|(_, value)| value.as_str())
    }

    /// The value of a header that must not say two things.
    pub(super) fn one(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let mut values = self.all(name);
        let first = values.next();
        match values.all(|value| Some(value) == first) {
            true => Ok(first),
            false => Err(Refusal::new(
                400,
                format!("{name} is given twice, with different values"),
            )),
        }
    }

    /// Whether the header's list has `word`.
    pub(super) fn lists(&self, name: &str, word: &str) -> bool {
        self.all(name)
            .flat_map(|list| list.split(','))
            .any(|item| item.trim().eq_ignore_ascii_case(word))
    }

    pub(super) fn content_length(&self) -> Result<Option<usize>, Refusal> {
        match self.one("content-length")? {
            Some(text) if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) => {
                Err(Refusal::new(400, "Content-Length is not a number"))
            }
            text => Ok(text.map(|digits| digits.parse().unwrap_or(usize::MAX))),
        }
    }
}
