//! Recognises what terminals and editors put before a line. None of it can begin a command of any
//! protocol, so skipping it never changes what a line means.

/// Telnet's "interpret as command", and the commands that matter here (RFC 854).
const IAC: u8 = 255;
const SUBNEGOTIATION: u8 = 250;
const SUBNEGOTIATION_END: u8 = 240;
const ESCAPE: u8 = 0x1b;
/// A sequence that has not ended by then is left for the line's reader to refuse.
const LONGEST: usize = 256;

/// What some bytes at the start of a line begin with.
///
/// ```
/// use amorphos_bridge::Prefix;
///
/// assert_eq!(Prefix::of(b"\xef\xbb\xbfid 1"), Prefix::Skip(3));
/// assert_eq!(Prefix::of(b"\xef\xbb"), Prefix::Unfinished);
/// assert_eq!(Prefix::of(b"id 1"), Prefix::None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefix {
    /// A telnet command, a byte order mark, a terminal's escape sequence or a NUL, of this many
    /// bytes. Another may follow.
    Skip(usize),
    /// Only more bytes can tell.
    Unfinished,
    /// The line itself.
    None,
}

impl Prefix {
    /// Looks at the start of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        let visible = &bytes[..bytes.len().min(LONGEST)];
        let prefix = match visible {
            [0, ..] => Self::Skip(1),
            [0xef, 0xbb, 0xbf, ..] => Self::Skip(3),
            [IAC, SUBNEGOTIATION, ..] => subnegotiation(visible),
            // No client negotiates option 10, so this is a bad line, which must keep its ending.
            [IAC, 251..=254, b'\n', ..] => Self::None,
            [IAC, 251..=254, _, ..] => Self::Skip(3),
            [IAC, 236..=249, ..] => Self::Skip(2),
            [ESCAPE, b'[', ..] => control_sequence(visible),
            [ESCAPE, b'O', b'@'..=b'~', ..] => Self::Skip(3),
            [] | [0xef] | [0xef, 0xbb] | [IAC] | [IAC, 251..=254] | [ESCAPE] | [ESCAPE, b'O'] => {
                Self::Unfinished
            }
            _ => Self::None,
        };
        match prefix {
            Self::Unfinished if visible.len() == LONGEST => Self::None,
            prefix => prefix,
        }
    }
}

/// Inside one, `IAC` is written twice.
fn subnegotiation(bytes: &[u8]) -> Prefix {
    let mut at = 2;
    loop {
        match bytes[at..] {
            [IAC, SUBNEGOTIATION_END, ..] => return Prefix::Skip(at + 2),
            [IAC, _, ..] => at += 2,
            [] | [IAC] => return Prefix::Unfinished,
            _ => at += 1,
        }
    }
}

/// `ESC [`, parameters, and a final character.
fn control_sequence(bytes: &[u8]) -> Prefix {
    match (2..bytes.len()).find(|&at| !matches!(bytes[at], b' '..=b'?')) {
        Some(at) if matches!(bytes[at], b'@'..=b'~') => Prefix::Skip(at + 1),
        Some(_) => Prefix::None,
        None => Prefix::Unfinished,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_that_never_ends_is_given_up_on() {
        for start in [[IAC, SUBNEGOTIATION], [ESCAPE, b'[']] {
            let sequence = |length| [&start[..], &vec![b'1'; length - 2]].concat();
            assert_eq!(Prefix::of(&sequence(LONGEST - 1)), Prefix::Unfinished);
            assert_eq!(Prefix::of(&sequence(LONGEST)), Prefix::None);
        }
    }

    #[test]
    fn a_bad_line_keeps_its_ending() {
        for line in [
            &b"\xff\n"[..],
            b"\xff\xfe\n",
            b"\xef\xbb\n",
            b"\x1b\n",
            b"\x1b[1\n",
            b"\x1bO\n",
        ] {
            assert_eq!(Prefix::of(line), Prefix::None, "{}", line.escape_ascii());
        }
    }
}
