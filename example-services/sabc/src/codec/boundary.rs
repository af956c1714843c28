//! The two things that end a frame in a stream: a terminator, and the start of the next frame.
//! Bytes that could still become either are left undecided.

use super::{Command, Delimiter};

/// What some bytes begin with. `Maybe` means that only more of them can tell.
pub(super) enum Match<T> {
    Yes(T),
    Maybe,
    No,
}

/// A command and the delimiter after it.
pub(super) struct Opening<'a> {
    pub(super) command: Command,
    pub(super) delimiter: &'a Delimiter,
    pub(super) size: usize,
}

pub(super) enum Found {
    /// A delimiter and NUL, of this many bytes.
    Terminator(usize),
    NextFrame,
    /// Nothing yet, though what follows may be the start of either.
    Nothing,
}

/// The length of `parts`, if `bytes` begin with them.
fn begins(bytes: &[u8], parts: &[&[u8]]) -> Match<usize> {
    let mut rest = bytes;
    for part in parts {
        match rest.strip_prefix(*part) {
            Some(after) => rest = after,
            None if part.starts_with(rest) => return Match::Maybe,
            None => return Match::No,
        }
    }
    Match::Yes(bytes.len() - rest.len())
}

pub(super) fn may_open(byte: u8) -> bool {
    matches!(byte, b'C' | b'D' | b'E' | b'M')
}

pub(super) fn opening<'a>(bytes: &[u8], delimiters: &'a [Delimiter]) -> Match<Opening<'a>> {
    let mut outcome = Match::No;
    for command in Command::ALL {
        for delimiter in delimiters {
            for line_end in [&b""[..], b"\r"] {
                let parts = [command.word().as_bytes(), line_end, delimiter.as_bytes()];
                match begins(bytes, &parts) {
                    Match::Yes(size) => {
                        return Match::Yes(Opening {
                            command,
                            delimiter,
                            size,
                        });
                    }
                    Match::Maybe => outcome = Match::Maybe,
                    Match::No => {}
                }
            }
        }
    }
    outcome
}

/// The first boundary in `bytes`, and how many bytes before it are certainly text.
pub(super) fn find(bytes: &[u8], delimiters: &[Delimiter]) -> (usize, Found) {
    for (at, &byte) in bytes.iter().enumerate() {
        let rest = &bytes[at..];
        for delimiter in delimiters.iter().map(Delimiter::as_bytes) {
            if delimiter[0] == byte {
                match begins(rest, &[delimiter, b"\0"]) {
                    Match::Yes(size) => return (at, Found::Terminator(size)),
                    Match::Maybe => return (at, Found::Nothing),
                    Match::No => {}
                }
            }
        }
        if may_open(byte) {
            match opening(rest, delimiters) {
                Match::Yes(Opening { size, .. }) => match rest.get(size) {
                    // Text that merely ends in a command word.
                    Some(0) => {}
                    Some(_) => return (at, Found::NextFrame),
                    None => return (at, Found::Nothing),
                },
                Match::Maybe => return (at, Found::Nothing),
                Match::No => {}
            }
        }
    }
    (bytes.len(), Found::Nothing)
}
