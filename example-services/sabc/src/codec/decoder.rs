//! Turns one peer's bytes and silences into whole messages. How the bytes are split makes no
//! difference.

use std::time::{Duration, Instant};

use super::assembler::{Assembler, Outcome};
use super::scanner::{Scanner, Token};
use super::{Delimiter, Fault, Frame, Limits};

/// How long after its last byte a CONNECTED, DISCONNECT or DISCONNECTING counts as complete.
pub const SILENCE: Duration = Duration::from_millis(200);

/// Reads what one peer sends. After each thing that it is told, call [`next`](Self::next) until
/// that gives `None`.
pub struct Decoder {
    scanner: Scanner,
    assembler: Assembler,
    age: Duration,
    /// When it last ran out of bytes.
    empty_since: Option<Instant>,
    head_began: Option<Instant>,
    ended: bool,
}

impl Decoder {
    /// With no `delimiter`, it takes either standard one until CONNECT has chosen.
    pub fn new(delimiter: Option<Delimiter>, limits: Limits) -> Self {
        Self {
            scanner: Scanner::new(delimiter),
            assembler: Assembler::new(limits),
            age: limits.half_sent_age,
            empty_since: None,
            head_began: None,
            ended: false,
        }
    }

    /// The delimiter to reply with.
    pub fn delimiter(&self) -> &Delimiter {
        &self.scanner.delimiter
    }

    /// From now on, refuses frames that name another session.
    pub fn bind(&mut self, session: &str) {
        self.assembler.session = Some(session.to_owned());
    }

    /// Takes the next bytes of a stream.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.empty_since = None;
        self.scanner.feed(bytes);
    }

    /// Takes one WebSocket message, which is one frame.
    pub fn feed_frame(&mut self, bytes: &[u8]) {
        self.scanner.feed_frame(bytes);
    }

    /// Takes the end of the stream.
    pub fn feed_end(&mut self) {
        self.scanner.close();
        self.ended = true;
    }

    /// Takes the news that there was nothing to read at `now`.
    pub fn feed_silence(&mut self, now: Instant) {
        if self.silence_ends_frame().is_some_and(|due| due <= now) {
            self.scanner.close();
        }
    }

    /// When to call [`feed_silence`](Self::feed_silence), if nothing has come by then.
    pub fn deadline(&self) -> Option<Instant> {
        let began = self.assembler.oldest().into_iter().chain(self.head_began);
        let too_old = began.map(|began| began + self.age);
        too_old.chain(self.silence_ends_frame()).min()
    }

    fn silence_ends_frame(&self) -> Option<Instant> {
        let since = self
            .empty_since
            .filter(|_| self.scanner.silence_would_end_frame());
        since.map(|since| since + SILENCE)
    }

    /// The next whole frame or message, or the next refusal.
    pub fn next(&mut self, now: Instant) -> Option<Result<Frame, Fault>> {
        while let Some(token) = self.scanner.next() {
            self.head_began = None;
            let outcome = match token {
                Token::Head(head) => self.assembler.head(head, now),
                Token::Text(text) => self.assembler.count(text.len(), &text),
                Token::End(terminator) => self.assembler.end(terminator),
                Token::Junk(fault) => Some(Err(fault)),
                Token::Skipped(frame, terminated) => {
                    self.assembler.discard_skipped(&frame, terminated);
                    None
                }
            };
            if outcome.is_some() {
                return outcome;
            }
        }
        self.empty_since.get_or_insert(now);
        if self.scanner.is_in_head() {
            self.head_began.get_or_insert(now);
        }
        if self.ended {
            let fault = Fault::malformed("the stream ended before the message did");
            return self.assembler.abandon(|_| true, fault);
        }
        self.expire(now)
    }

    fn expire(&mut self, now: Instant) -> Outcome {
        let age = self.age;
        let is_due = |began| began + age <= now;
        let fault = Fault::new(408, format!("the message was not finished within {age:?}"));
        if self.head_began.take_if(|began| is_due(*began)).is_some() {
            return Some(Err(self.scanner.refuse_head(fault)));
        }
        self.assembler.abandon(is_due, fault)
    }
}

// `Debug` leaves out the bytes, which may hold a passcode.
amorphos_bridge::debug_only! { Decoder {} }
