//! Cuts bytes into heads, pieces of body and ends. It holds one head at most, and never a body.

use std::slice;

use amorphos_bridge::Prefix;

use super::boundary::{self, Found, Match};
use super::head::Head;
use super::skipped_head::SkippedHead;
use super::{Command, Delimiter, Fault, Frame, HEAD_BYTES};

pub(super) enum Token {
    Head(Head),
    Text(Vec<u8>),
    /// The end of a frame, with the size of its terminator if it has one.
    End(Option<usize>),
    /// Bytes that make no head, and are skipped up to the next boundary.
    Junk(Fault),
    /// The end of a frame whose head was junk: its ids and `msg-more`, and whether it was terminated.
    Skipped(Frame, bool),
}

#[derive(Clone, Copy)]
enum State {
    Between,
    /// After a command and its delimiter, which together have this size.
    Head(Command, usize),
    Body(Command),
    /// After a head that has no body, with the size of what the terminator adds to it.
    Ending(Option<usize>),
    /// In an unknown command, whose tail must not be taken for a known one.
    SkipWord,
    Skip,
}

pub(super) struct Scanner {
    /// Those that a frame may open with. CONNECT narrows them to its own.
    accepted: Vec<Delimiter>,
    /// That of the latest frame.
    pub(super) delimiter: Delimiter,
    buffer: Vec<u8>,
    read: usize,
    state: State,
    /// Sees what is skipped of a frame whose head was given up on.
    skipped_head: Option<SkippedHead>,
    /// The frame in the buffer has all its bytes.
    closed: bool,
    /// The transport marks frames, so no text is the start of another.
    framed: bool,
}

impl Scanner {
    pub(super) fn new(configured: Option<Delimiter>) -> Self {
        let accepted = match configured {
            Some(delimiter) => vec![delimiter],
            None => vec![Delimiter::utf8(), Delimiter::latin1()],
        };
        Self {
            delimiter: accepted[0].clone(),
            accepted,
            buffer: Vec::new(),
            read: 0,
            state: State::Between,
            skipped_head: None,
            closed: false,
            framed: false,
        }
    }

    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Takes the bytes of exactly one frame.
    pub(super) fn feed_frame(&mut self, bytes: &[u8]) {
        self.feed(bytes);
        self.framed = true;
        self.close();
    }

    /// Ends the current frame with the bytes that are here.
    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    /// Gives up on the head that is being read, and has `fault` name its message if it can.
    pub(super) fn refuse_head(&mut self, fault: Fault) -> Fault {
        let State::Head(command, _) = std::mem::replace(&mut self.state, State::Skip) else {
            return fault;
        };
        self.skipped_head = Some(SkippedHead::new(command, &self.delimiter));
        // No further, so that the fault does not depend on how the bytes were split.
        let visible = self.rest().len().min(HEAD_BYTES);
        let mut start = SkippedHead::new(command, &self.delimiter);
        start.feed(&self.rest()[..visible]);
        start.name_in(fault)
    }

    pub(super) fn is_in_head(&self) -> bool {
        matches!(self.state, State::Head(..))
    }

    /// Whether the current frame would be complete if nothing more came.
    pub(super) fn silence_would_end_frame(&self) -> bool {
        match self.state {
            State::Head(command, _) => command.may_go_unterminated() && !self.rest().is_empty(),
            State::Body(command) => command.may_go_unterminated(),
            _ => false,
        }
    }

    fn rest(&self) -> &[u8] {
        &self.buffer[self.read..]
    }

    pub(super) fn next(&mut self) -> Option<Token> {
        loop {
            let before = (self.read, std::mem::discriminant(&self.state));
            let token = match self.state {
                State::Between => self.command(),
                State::Head(command, size) => self.head(command, size),
                State::Body(_) => self.body(),
                State::Ending(terminator) => self.end(terminator),
                State::SkipWord | State::Skip => self.resynchronise(),
            };
            if token.is_some() {
                return token;
            }
            if before == (self.read, std::mem::discriminant(&self.state)) {
                self.buffer.drain(..self.read);
                self.buffer.shrink_to(2 * HEAD_BYTES);
                (self.read, self.closed) = (0, false);
                return None;
            }
        }
    }

    fn end(&mut self, terminator: Option<usize>) -> Option<Token> {
        self.state = State::Between;
        Some(Token::End(terminator))
    }

    fn junk(&mut self, then: State, fault: Fault) -> Option<Token> {
        self.state = then;
        Some(Token::Junk(fault))
    }

    /// Blank space, or a terminator that comes after silence has already ended its frame.
    fn is_filler(&self, byte: u8) -> bool {
        byte == 0
            || byte.is_ascii_whitespace()
            || (self.delimiter.as_bytes().contains(&byte) && !boundary::may_open(byte))
    }

    fn command(&mut self) -> Option<Token> {
        loop {
            let first = *self.rest().first()?;
            self.read += match Prefix::of(self.rest()) {
                Prefix::Skip(length) => length,
                Prefix::Unfinished if !self.closed => return None,
                _ if self.is_filler(first) => 1,
                _ => break,
            };
        }
        let (command, delimiter, size) = match boundary::opening(self.rest(), &self.accepted) {
            Match::Yes(opening) => (opening.command, opening.delimiter.clone(), opening.size),
            Match::Maybe if !self.closed => return None,
            _ => {
                let reason = "a frame must begin with CONNECT, CONNECTED, DISCONNECT, \
                    DISCONNECTING, MESSAGE or ERROR, and then the delimiter";
                return self.junk(State::SkipWord, Fault::malformed(reason));
            }
        };
        if command == Command::Connect {
            self.accepted = vec![delimiter.clone()];
        }
        self.delimiter = delimiter;
        self.read += size;
        self.state = State::Head(command, size);
        if self.framed && self.has_bytes_after_terminator() {
            let reason = "a WebSocket message must hold exactly one frame";
            return Some(Token::Junk(self.refuse_head(Fault::malformed(reason))));
        }
        None
    }

    fn has_bytes_after_terminator(&self) -> bool {
        self.delimiter
            .find_terminator(self.rest())
            .is_some_and(|(at, size)| !self.rest()[at + size..].trim_ascii().is_empty())
    }

    fn head(&mut self, command: Command, opening: usize) -> Option<Token> {
        let (rest, width) = (self.rest(), self.delimiter.as_bytes().len());
        if rest.first() == Some(&0) {
            self.read += 1;
            let fault = Fault::malformed(format!("{} has no headers", command.word()));
            return self.junk(State::Between, fault);
        }
        let window = &rest[..rest.len().min(HEAD_BYTES + width)];
        let (length, taken, then) = match self.delimiter.find(window) {
            Some(at) => match rest.get(at + width) {
                Some(0) => (at, at + width + 1, State::Ending(Some(0))),
                None if !self.closed => return None,
                _ => match self.next_command_in(command, &rest[..at + width]) {
                    Some(next) => (next, next, State::Ending(None)),
                    None => (at, at + width, State::Body(command)),
                },
            },
            None if window.len() == HEAD_BYTES + width => {
                let reason = format!("the headers of a frame have more than {HEAD_BYTES} bytes");
                return Some(Token::Junk(self.refuse_head(Fault::new(413, reason))));
            }
            None if !self.closed => return None,
            None => {
                let begun = |size: &usize| rest.ends_with(&self.delimiter.as_bytes()[..*size]);
                let cut_short = (1..width).rev().find(begun).unwrap_or(0);
                (rest.len() - cut_short, rest.len(), State::Ending(None))
            }
        };
        let head = Head::parse(command, &rest[..length], opening + taken);
        self.read += taken;
        self.state = then;
        Some(Token::Head(head))
    }

    /// Where the next frame begins, if the delimiter that ends `bytes` is really that frame's.
    fn next_command_in(&self, command: Command, bytes: &[u8]) -> Option<usize> {
        if self.framed || !command.may_go_unterminated() {
            return None;
        }
        let delimiter = slice::from_ref(&self.delimiter);
        (0..bytes.len()).find(|at| {
            boundary::may_open(bytes[*at])
                && matches!(boundary::opening(&bytes[*at..], delimiter), Match::Yes(_))
        })
    }

    fn body(&mut self) -> Option<Token> {
        let (text, found) = match self.framed {
            false => boundary::find(self.rest(), slice::from_ref(&self.delimiter)),
            true => match self.delimiter.find_terminator(self.rest()) {
                Some((at, size)) => (at, Found::Terminator(size)),
                None => (self.rest().len(), Found::Nothing),
            },
        };
        let text = match found {
            Found::Nothing if self.closed => self.rest().len(),
            _ => text,
        };
        if text > 0 {
            let bytes = self.rest()[..text].to_vec();
            self.read += text;
            return Some(Token::Text(bytes));
        }
        match found {
            Found::Terminator(size) => {
                self.read += size;
                self.end(Some(size))
            }
            Found::Nothing if !self.closed => None,
            Found::NextFrame | Found::Nothing => self.end(None),
        }
    }

    fn resynchronise(&mut self) -> Option<Token> {
        let rest = &self.buffer[self.read..];
        if matches!(self.state, State::SkipWord) && !self.framed {
            let word = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric());
            self.read += word.count();
            if !self.rest().is_empty() {
                self.state = State::Skip;
            }
            return None;
        }
        let (text, found) = match self.framed {
            false => boundary::find(rest, &self.accepted),
            true => match self.delimiter.find_terminator(rest) {
                Some((at, _)) => (at, Found::Terminator(rest.len() - at)),
                None => (rest.len(), Found::NextFrame),
            },
        };
        if let Some(skipped_head) = &mut self.skipped_head {
            skipped_head.feed(&rest[..text]);
        }
        self.read += text;
        let terminator = match found {
            Found::Terminator(size) => Some(size),
            Found::NextFrame => None,
            Found::Nothing => return None,
        };
        self.read += terminator.unwrap_or(0);
        self.state = State::Between;
        let frame = self.skipped_head.take()?.finish();
        Some(Token::Skipped(frame, terminator.is_some()))
    }
}
