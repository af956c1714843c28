//! What separates a frame's sections. One that could occur in a command or a reserved header is
//! refused.

use super::{Command, Fault, header};

const MOST_BYTES: usize = 16;
/// A run of this many word characters is unlikely enough to turn up in a session id.
const FEWEST_WORD_BYTES: usize = 5;

/// What stands between the sections of a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delimiter(Vec<u8>);

impl Delimiter {
    /// A line feed and `¶` in UTF-8.
    pub fn utf8() -> Self {
        Self("\n¶".into())
    }

    /// A line feed and `¶` as the one byte `B6`.
    pub fn latin1() -> Self {
        Self(b"\n\xB6".into())
    }

    /// Any other, unless the frames that a server must write could not be told apart with it.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, Fault> {
        let bytes = bytes.as_ref();
        let text = &*String::from_utf8_lossy(bytes);
        let word_like = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_:,.@ ".contains(byte);
        let commands = Command::ALL.map(Command::word);
        let problem = if !(1..=MOST_BYTES).contains(&bytes.len()) {
            format!("must have 1 to {MOST_BYTES} bytes")
        } else if bytes.contains(&0) {
            "cannot hold NUL".into()
        } else if "\r\n".contains(text) {
            "cannot be a line ending, which separates headers".into()
        } else if (bytes.len() < FEWEST_WORD_BYTES && bytes.iter().all(word_like))
            || commands.iter().any(|word| text.contains(word))
            || (commands.iter().chain(&header::RESERVED))
                .any(|word| format!("\n{word}::").contains(text))
        {
            "could be taken for part of a command or header".into()
        } else {
            return Ok(Self(bytes.into()));
        };
        Err(Fault::malformed(format!(
            "the delimiter {text:?} {problem}"
        )))
    }

    /// As it is written.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn find(&self, bytes: &[u8]) -> Option<usize> {
        memchr::memmem::find(bytes, &self.0)
    }

    /// Where the first terminator is, and its size.
    pub(super) fn find_terminator(&self, bytes: &[u8]) -> Option<(usize, usize)> {
        let terminator = [self.as_bytes(), b"\0"].concat();
        memchr::memmem::find(bytes, &terminator).map(|at| (at, terminator.len()))
    }
}
