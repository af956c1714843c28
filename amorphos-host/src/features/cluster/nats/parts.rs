//! Notes as NATS messages. A note arrives whole or not at all, and never twice.
//!
//! The subject is `amorphos.HOST.REPLICA`, or `amorphos.HOST.all`, where `HOST` is a hash of the
//! host's name, so that several hosts can share a server. A note is cut into parts that fit the
//! server's message limit. Each starts with the line `SENDER NUMBER INDEX COUNT TOPIC`.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};

use amorphos_core::HostName;
use bytes::Bytes;
use lru::LruCache;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::base::ids;

/// The topic of an empty note that only shows that its sender can be heard.
pub(super) const PING: &str = "amorphos-ping";
/// Notes that may be half-received at once. A replica sends one such at a time.
const MOST_PARTIAL: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");

/// This replica as the sender of notes.
pub(super) struct Sender {
    pub(super) host: HostName,
    pub(super) replica: String,
    prefix: String,
    notes: AtomicU64,
}

impl Sender {
    pub(super) fn new(host: &HostName, replica: &str) -> Self {
        Self {
            host: host.clone(),
            replica: replica.to_owned(),
            prefix: format!("amorphos.{}", ids::hex(&ids::fingerprint(host.as_str()))),
            notes: AtomicU64::new(0),
        }
    }

    /// The subject of one replica, or of them all.
    pub(super) fn subject(&self, replica: Option<&str>) -> String {
        format!("{}.{}", self.prefix, replica.unwrap_or("all"))
    }

    /// The messages, each of `limit` bytes at most, that carry `note`. There is at least one.
    pub(super) fn split(
        &self,
        topic: &str,
        note: Bytes,
        limit: usize,
    ) -> impl ExactSizeIterator<Item = Bytes> + use<'_> {
        let number = self.notes.fetch_add(1, Ordering::Relaxed);
        let topic = utf8_percent_encode(topic, NON_ALPHANUMERIC).to_string();
        let size = limit.saturating_sub(topic.len() + 96).max(1);
        let count = note.len().div_ceil(size).max(1);
        (0..count).map(move |index| {
            let mut part =
                format!("{} {number} {index} {count} {topic}\n", self.replica).into_bytes();
            part.extend_from_slice(&note[index * size..note.len().min((index + 1) * size)]);
            part.into()
        })
    }
}

pub(super) struct Note {
    pub(super) sender: String,
    pub(super) topic: String,
    pub(super) body: Bytes,
}

/// Joins parts into notes. While one connection takes over from another, both get the same parts.
pub(super) struct Assembler {
    partial: LruCache<String, (usize, Vec<u8>)>,
    /// The first lines of the parts that the old connection got during that time.
    overlap: HashSet<String>,
    overlapping: bool,
}

impl Assembler {
    pub(super) fn new() -> Self {
        Self {
            partial: LruCache::new(MOST_PARTIAL),
            overlap: HashSet::new(),
            overlapping: false,
        }
    }

    /// A new connection is about to subscribe, and parts still come from the old one.
    pub(super) fn begin_overlap(&mut self) {
        (self.overlap, self.overlapping) = (HashSet::new(), true);
    }

    /// Parts come from the new connection now.
    pub(super) fn end_overlap(&mut self) {
        self.overlapping = false;
    }

    /// Adds a part to its note, and returns the note once it is whole. One that misses a part is lost.
    pub(super) fn add(&mut self, part: &[u8]) -> Option<Note> {
        let end = part.iter().position(|byte| *byte == b'\n')?;
        let line = str::from_utf8(&part[..end]).ok()?;
        if self.overlapping {
            self.overlap.insert(line.to_owned());
        } else if self.overlap.remove(line) {
            return None;
        }
        let mut words = line.splitn(5, ' ');
        let sender = words.next()?;
        let key = format!("{sender} {}", words.next()?);
        let (index, count): (usize, usize) =
            (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let (next, mut body) = self.partial.pop(&key).unwrap_or_default();
        if index != next {
            return None;
        }
        body.extend_from_slice(&part[end + 1..]);
        if index + 1 < count {
            self.partial.put(key, (index + 1, body));
            return None;
        }
        let topic = percent_decode_str(words.next()?).decode_utf8().ok()?;
        Some(Note {
            sender: sender.to_owned(),
            topic: topic.into_owned(),
            body: body.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_that_two_connections_share_arrives_once() {
        let (sender, body) = (
            Sender::new(&"a.example".parse().unwrap(), "1f"),
            vec![7; 500],
        );
        let parts: Vec<_> = sender.split("t", body.clone().into(), 200).collect();
        for old_until in 0..=parts.len() {
            for new_from in 0..=old_until {
                let mut assembler = Assembler::new();
                assembler.begin_overlap();
                let old = parts[..old_until].iter();
                let mut notes: Vec<_> = old.filter_map(|part| assembler.add(part)).collect();
                assembler.end_overlap();
                notes.extend(
                    parts[new_from..]
                        .iter()
                        .filter_map(|part| assembler.add(part)),
                );
                assert!(
                    notes.len() == 1 && notes[0].body == body,
                    "{old_until} {new_from}"
                );
            }
        }
    }
}
