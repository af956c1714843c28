//! Joins the frames of each message, within the limits on half-sent ones. The tail of a cut or
//! refused message never passes for a whole one.

use std::collections::VecDeque;
use std::time::Instant;

use super::head::Head;
use super::{Command, Fault, Frame, Limits, header};

/// How many cut or refused messages are remembered, so that their tails are not taken as whole.
const REMEMBERED: usize = 256;

pub(super) type Outcome = Option<Result<Frame, Fault>>;

/// What the frames of one message share. A response may have the same id as a message.
#[derive(Clone, PartialEq)]
pub(super) enum Key {
    Message(String),
    Response(String),
}

impl Key {
    pub(super) fn of(frame: &Frame) -> Option<Self> {
        let id = |name| frame.header(name).map(str::to_owned);
        (id(header::REF_MSG_ID).map(Self::Response))
            .or_else(|| id(header::MSG_ID).map(Self::Message))
            .filter(|_| frame.command == Command::Message)
    }

    /// A fault names only an id that its reader chose.
    pub(super) fn name_in(key: Option<&Self>, fault: Fault) -> Fault {
        match key {
            Some(Self::Message(id)) => fault.about(Some(id)),
            _ => fault,
        }
    }
}

/// The frames of a message so far.
struct Draft {
    key: Option<Key>,
    frame: Frame,
    body: Vec<u8>,
    size: usize,
    began: Instant,
}

impl Draft {
    fn finish(self, truncated: bool) -> Result<Frame, Fault> {
        let body = match str::from_utf8(&self.body) {
            Err(error) if truncated && error.error_len().is_none() => {
                str::from_utf8(&self.body[..error.valid_up_to()])
            }
            whole => whole,
        };
        let not_text = |_| Fault::malformed("the body is not UTF-8");
        let body = body.map_err(|error| Key::name_in(self.key.as_ref(), not_text(error)))?;
        let mut frame = self.frame;
        frame.headers.retain(|(name, _)| name != header::MSG_MORE);
        (frame.body, frame.truncated) = (body.to_owned(), truncated);
        Ok(frame)
    }
}

/// The frame that is being read.
struct Current {
    key: Option<Key>,
    more: bool,
    /// `None` if it is being discarded.
    draft: Option<Draft>,
    /// The headers, body bytes and size that its message had before it, if it is not the first.
    earlier: Option<(usize, usize, usize)>,
}

pub(super) struct Assembler {
    limits: Limits,
    pub(super) session: Option<String>,
    current: Option<Current>,
    half_sent: Vec<Draft>,
    discarding: VecDeque<Key>,
}

impl Assembler {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            session: None,
            current: None,
            half_sent: Vec::new(),
            discarding: VecDeque::new(),
        }
    }

    pub(super) fn head(&mut self, head: Head, now: Instant) -> Outcome {
        let Head { frame, fault, size } = head;
        let key = Key::of(&frame);
        let more = key.is_some() && frame.says_yes(header::MSG_MORE);
        let position = self.half_sent.iter().position(|draft| draft.key == key);
        let begun = position.map(|at| self.half_sent.swap_remove(at));
        let discarded = (self.discarding.iter()).position(|known| Some(known) == key.as_ref());
        let fault = fault
            .or_else(|| self.check_session(&frame))
            .or_else(|| self.check_room().filter(|_| more && discarded.is_none()))
            .map(|fault| Key::name_in(key.as_ref(), fault));
        let current = self.current.insert(Current {
            key: key.clone(),
            more,
            draft: None,
            earlier: None,
        });
        if discarded
            .and_then(|at| self.discarding.remove(at))
            .is_some()
            || fault.is_some()
        {
            return fault.map(Err);
        }
        current.draft = Some(match begun {
            Some(mut draft) => {
                current.earlier = Some((draft.frame.headers.len(), draft.body.len(), draft.size));
                let mut added = frame.headers;
                added.retain(|(name, _)| draft.frame.header(name).is_none());
                draft.frame.headers.extend(added);
                draft
            }
            None => Draft {
                key,
                frame,
                body: Vec::new(),
                size: 0,
                began: now,
            },
        });
        self.count(size, &[])
    }

    fn check_session(&self, frame: &Frame) -> Option<Fault> {
        let (ours, theirs) = (self.session.as_ref()?, frame.header(header::SESSION_ID)?);
        (ours != theirs).then(|| Fault::new(403, "the session-id is not this connection's"))
    }

    fn check_room(&self) -> Option<Fault> {
        let most = self.limits.half_sent;
        let reason = || format!("{most} messages are half-sent already, which is the limit");
        (self.half_sent.len() >= most).then(|| Fault::new(429, reason()))
    }

    /// Counts `size` bytes, of which `text` is what belongs to the body. Passing the limit ends the
    /// message there and then.
    pub(super) fn count(&mut self, size: usize, text: &[u8]) -> Outcome {
        let slot = &mut self.current.as_mut()?.draft;
        let draft = slot.as_mut()?;
        let room = self.limits.message_bytes.saturating_sub(draft.size);
        draft.body.extend_from_slice(&text[..text.len().min(room)]);
        draft.size += size;
        slot.take_if(|_| size > room)
            .map(|draft| draft.finish(true))
    }

    pub(super) fn end(&mut self, terminator: Option<usize>) -> Outcome {
        let cut = self.count(terminator.unwrap_or(0), &[]);
        let current = self.current.take()?;
        let goes_on = current.more && terminator.is_none();
        let Some(mut draft) = current.draft else {
            self.discard(current.key.filter(|_| goes_on));
            return cut;
        };
        if goes_on {
            self.half_sent.push(draft);
            return None;
        }
        if terminator.is_some() || draft.frame.command.may_go_unterminated() {
            return Some(draft.finish(false));
        }
        // Only this frame is discarded, so its sender can send it again.
        if let Some((headers, body, size)) = current.earlier {
            draft.frame.headers.truncate(headers);
            draft.body.truncate(body);
            draft.size = size;
            self.half_sent.push(draft);
        }
        let fault = Fault::malformed("the frame has neither a terminator nor msg-more::yes");
        Some(Err(Key::name_in(current.key.as_ref(), fault)))
    }

    /// Discards the whole message of a frame that the scanner has refused and skipped.
    pub(super) fn discard_skipped(&mut self, frame: &Frame, terminated: bool) {
        let Some(key) = Key::of(frame) else { return };
        self.half_sent
            .retain(|draft| draft.key.as_ref() != Some(&key));
        self.discarding.retain(|known| *known != key);
        if frame.says_yes(header::MSG_MORE) && !terminated {
            self.discard(Some(key));
        }
    }

    fn discard(&mut self, key: Option<Key>) {
        self.discarding.extend(key);
        if self.discarding.len() > REMEMBERED {
            self.discarding.pop_front();
        }
    }

    /// When the oldest unfinished message began.
    pub(super) fn oldest(&self) -> Option<Instant> {
        let current = self.current.iter().flat_map(|current| &current.draft);
        current
            .chain(&self.half_sent)
            .map(|draft| draft.began)
            .min()
    }

    /// Refuses one unfinished message that `is_due`, going by when it began.
    pub(super) fn abandon(&mut self, is_due: impl Fn(Instant) -> bool, fault: Fault) -> Outcome {
        let draft = match self.half_sent.iter().position(|draft| is_due(draft.began)) {
            Some(at) => {
                let draft = self.half_sent.remove(at);
                self.discard(draft.key.clone());
                draft
            }
            None => (self.current.as_mut()?.draft).take_if(|draft| is_due(draft.began))?,
        };
        Some(Err(Key::name_in(draft.key.as_ref(), fault)))
    }
}
