//! Cuts a server's bytes into replies, without I/O. A reply ends where its JSON object does, since
//! the original server ends some with no line feed.

use crate::codec::REPLY_BYTES;

#[derive(Default)]
pub(super) struct Replies {
    buffer: Vec<u8>,
    /// How much of the first reply has been looked at, and where that left off.
    scanned: usize,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Replies {
    /// Adds bytes. Take all replies before adding more, to keep memory bounded.
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether nothing but white space is left.
    pub(super) fn is_empty(&self) -> bool {
        self.buffer.trim_ascii().is_empty()
    }

    /// The next whole reply. After an error, drop the connection.
    pub(super) fn next(&mut self) -> Result<Option<String>, &'static str> {
        self.buffer
            .drain(..self.buffer.len() - self.buffer.trim_ascii_start().len());
        if self.buffer.first().is_some_and(|&first| first != b'{') {
            return Err("its reply is not a JSON object");
        }
        while let Some(&byte) = self.buffer.get(self.scanned) {
            self.scanned += 1;
            if self.scanned > REPLY_BYTES {
                return Err("its reply is too long");
            }
            match (self.in_string, byte) {
                (true, _) if self.escaped => self.escaped = false,
                (true, b'\\') => self.escaped = true,
                (true, b'\n') => return Err("its reply stops inside a string"),
                (_, b'"') => self.in_string = !self.in_string,
                (false, b'{') => self.depth += 1,
                (false, b'}') => self.depth -= 1,
                _ => {}
            }
            if self.depth == 0 {
                let reply = self
                    .buffer
                    .drain(..std::mem::take(&mut self.scanned))
                    .collect();
                return String::from_utf8(reply)
                    .map(Some)
                    .map_err(|_| "its reply is not UTF-8");
            }
        }
        Ok(None)
    }
}
