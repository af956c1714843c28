//! Picks out of a head that is being skipped the headers that say which message it is part of. Its
//! memory does not grow with the head.

use super::assembler::Key;
use super::head::Head;
use super::{Command, Delimiter, Fault, Frame, ID_BYTES, header};

const WANTED: [&str; 3] = [header::MSG_ID, header::REF_MSG_ID, header::MSG_MORE];
/// Longer than any valid line of those, so that one which is cut here stays invalid.
const LINE_BYTES: usize = 2 * ID_BYTES;

/// It holds a few short lines, however long the head is.
pub(super) struct SkippedHead {
    command: Command,
    delimiter: Delimiter,
    /// The latest bytes, which may yet turn out to begin the delimiter.
    recent: Vec<u8>,
    line: Vec<u8>,
    /// The first line of each of [`WANTED`].
    kept: [Vec<u8>; 3],
    head_is_over: bool,
}

impl SkippedHead {
    pub(super) fn new(command: Command, delimiter: &Delimiter) -> Self {
        Self {
            command,
            delimiter: delimiter.clone(),
            recent: Vec::new(),
            line: Vec::new(),
            kept: Default::default(),
            head_is_over: false,
        }
    }

    /// Takes the next bytes of the frame. Those of its body are ignored.
    pub(super) fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.head_is_over {
                return;
            }
            self.recent.push(byte);
            if self.recent == self.delimiter.as_bytes() {
                self.recent.clear();
                self.head_is_over = true;
                self.take(b'\n');
            } else {
                while !self.delimiter.as_bytes().starts_with(&self.recent) {
                    let oldest = self.recent.remove(0);
                    self.take(oldest);
                }
            }
        }
    }

    fn take(&mut self, byte: u8) {
        if byte == b'\n' {
            let line = std::mem::take(&mut self.line);
            let is_named = |name: &&str| {
                (line.strip_prefix(name.as_bytes())).is_some_and(|rest| rest.starts_with(b"::"))
            };
            if let Some(at) = WANTED.iter().position(is_named)
                && self.kept[at].is_empty()
            {
                self.kept[at] = line;
            }
        } else if self.line.len() < LINE_BYTES {
            self.line.push(byte);
        }
    }

    fn frame(&self) -> Frame {
        Head::parse(self.command, &self.kept.join(&b'\n'), 0).frame
    }

    /// Has `fault` name the message, if the whole lines so far do and it is not a response.
    pub(super) fn name_in(&self, fault: Fault) -> Fault {
        Key::name_in(Key::of(&self.frame()).as_ref(), fault)
    }

    /// The frame with only those headers, once it has ended.
    pub(super) fn finish(mut self) -> Frame {
        self.take(b'\n');
        self.frame()
    }
}
