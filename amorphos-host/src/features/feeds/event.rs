//! An event as a follower gets it. Whatever came between it and the one before is said in it.

use amorphos_core::{Failure, Payload, TraceContext};
use serde::de::DeserializeOwned;

use super::FeedAddress;

/// One event of a topic, with a payload of type `T`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event<T = Payload> {
    /// The feed that it is from. The host is verified.
    pub feed: FeedAddress,
    /// Its topic.
    pub topic: String,
    /// Its place in the topic, from 1.
    pub number: u64,
    /// Tells it from an event that a restored publisher gives the same number.
    pub tag: String,
    /// What was published, or `None` if the publisher has erased it.
    pub payload: Option<T>,
    /// The publisher has erased the earlier event with this number: delete your copy, if you have
    /// one. An event that tells of this has no payload.
    pub erases: Option<u64>,
    /// The publisher was restored from a backup. Events from this number on that you got earlier may
    /// be gone: forget them. Those that it still has come again.
    pub diverged_from: Option<u64>,
    /// The publisher's retention removed events that you never got. This is the first number that
    /// was still there. What was removed may hide a restore, or where it began.
    pub expired_before: Option<u64>,
    /// This is no event, but word of a gap that no event follows yet. It has no payload, and its
    /// `number` and `tag` are those of the place where the follower now stands. Only those who
    /// [ask](crate::Protocol::with_gap_notices) get one.
    pub is_notice: bool,
    /// What was given to [`Following::note`](super::Following::note).
    pub note: String,
    pub(crate) trace: Option<TraceContext>,
}

impl Event {
    pub(crate) fn parse<T: DeserializeOwned>(self) -> Result<Event<T>, Failure> {
        Ok(Event {
            payload: self.payload.as_ref().map(Payload::parse).transpose()?,
            feed: self.feed,
            topic: self.topic,
            number: self.number,
            tag: self.tag,
            erases: self.erases,
            diverged_from: self.diverged_from,
            expired_before: self.expired_before,
            is_notice: self.is_notice,
            note: self.note,
            trace: self.trace,
        })
    }
}
