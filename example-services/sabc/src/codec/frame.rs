//! A frame, and how it is written. sABC has no escapes, so one that would be read as anything else
//! is refused.

use std::fmt;

use super::header::{HEAD_BYTES, check_header};
use super::{Command, Delimiter, Fault};

/// A whole frame, or the frames of one message joined.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// What kind it is.
    pub command: Command,
    /// Names and values, in order.
    pub headers: Vec<(String, String)>,
    /// Empty if there is none.
    pub body: String,
    /// Whether it ran past the size limit when it was read.
    pub truncated: bool,
}

impl Frame {
    /// A frame with no headers and no body yet.
    pub fn new(command: Command) -> Self {
        Self {
            command,
            headers: Vec::new(),
            body: String::new(),
            truncated: false,
        }
    }

    /// Adds a header.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// Adds a header, if there is a value for it.
    #[must_use]
    pub(crate) fn with_some(self, name: &str, value: Option<impl Into<String>>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(known, _)| known == name);
        found.map(|(_, value)| value.as_str())
    }

    /// Whether a header has the value `yes`. Every other value means no.
    pub(crate) fn says_yes(&self, name: &str) -> bool {
        self.header(name) == Some("yes")
    }

    /// Writes it as one terminated frame, or refuses if it would be read as anything else.
    pub fn encode(&self, delimiter: &Delimiter) -> Result<Vec<u8>, Fault> {
        let mut lines = Vec::new();
        for (at, (name, value)) in self.headers.iter().enumerate() {
            check_header(name, value)?;
            if self.headers[..at].iter().any(|(other, _)| other == name) {
                return Err(Fault::malformed("a header is given twice"));
            }
            lines.push(format!("{name}::{value}"));
        }
        let head = lines.join("\n");
        if head.is_empty() || head.len() > HEAD_BYTES {
            let reason = format!("a frame needs 1 to {HEAD_BYTES} bytes of headers");
            return Err(Fault::malformed(reason));
        }
        let body = Some(("body", self.body.as_str())).filter(|(_, body)| !body.is_empty());
        let sections = [("command", self.command.word()), ("headers", &head)];
        let mut bytes = Vec::new();
        for (section, text) in sections.into_iter().chain(body) {
            let start = bytes.len();
            bytes.extend_from_slice(text.as_bytes());
            bytes.extend_from_slice(delimiter.as_bytes());
            // Searching the text with its delimiter also catches one that the two form together.
            if delimiter.find(&bytes[start..]) != Some(text.len()) {
                let reason = format!("the {section} cannot hold the section delimiter");
                return Err(Fault::malformed(reason));
            }
        }
        if delimiter.find_terminator(&bytes).is_some() {
            return Err(Fault::malformed(
                "the body begins with a NUL that would end the frame",
            ));
        }
        bytes.push(0);
        Ok(bytes)
    }
}

/// Leaves out values and the body, which may be secret.
impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.headers.iter().map(|(name, _)| name).collect();
        f.debug_struct(self.command.word())
            .field("headers", &names)
            .field("body_bytes", &self.body.len())
            .field("truncated", &self.truncated)
            .finish()
    }
}
