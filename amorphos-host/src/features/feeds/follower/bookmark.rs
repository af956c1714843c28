//! A position as text, which applications keep and know as a `cursor`. It holds all that a stored
//! follow would, so going on from it finds a restore or an expiry in the same way.
//!
//! Its fields are joined by dots: a checksum of the rest, the format, a hash of the feed and topic,
//! three fields for a gap that no event has told of yet, and then pairs of number and tag, newest
//! first. Applications store this text, so every later release must read it.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use super::position::Position;
use crate::base::{Error, ErrorKind, ids};
use crate::features::feeds::FeedAddress;
use crate::features::feeds::wire::{Cursor, LAST_NUMBER};

const FORMAT: &str = "1";
/// Goes before a tag that is in base64, because it is empty or has more than letters and digits.
const ESCAPE: char = '_';

fn hash(text: &str) -> String {
    ids::hex(&ids::fingerprint(text)[..6])
}

fn scope(feed: &FeedAddress, topic: &str) -> String {
    hash(&format!("{feed}/{topic}"))
}

pub(super) fn write(position: &Position, feed: &FeedAddress, topic: &str) -> String {
    let mut text = format!(
        "{FORMAT}.{}.{}.{}.{}",
        scope(feed, topic),
        position.diverged_from.unwrap_or(0),
        position.expired_before.unwrap_or(0),
        u8::from(position.is_noticed)
    );
    for Cursor { number, tag } in &position.cursors {
        text += &match !tag.is_empty() && tag.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            true => format!(".{number}.{tag}"),
            false => format!(".{number}.{ESCAPE}{}", BASE64.encode(tag)),
        };
    }
    format!("{}.{text}", hash(&text))
}

pub(super) fn read(text: &str, feed: &FeedAddress, topic: &str) -> Result<Position, Error> {
    let problem = match parse(text) {
        Some((of, position)) if of == scope(feed, topic) => return Ok(position),
        Some(_) => format!("the cursor is of another feed or topic than {topic:?} of {feed}"),
        None => "the cursor is damaged, or is from a newer release".to_owned(),
    };
    let error = Error::new(ErrorKind::Invalid, problem);
    Err(error.with_advice("give the whole cursor of an event of this topic"))
}

/// Gives the scope too. Anyone can make a checksum, so the fields are checked as well.
fn parse(text: &str) -> Option<(&str, Position)> {
    let (_, rest) = (text.split_once('.')).filter(|(sum, rest)| *sum == hash(rest))?;
    let fields = Vec::from_iter(rest.split('.'));
    let [FORMAT, scope, diverged, expired, noticed, ref pairs @ ..] = fields[..] else {
        return None;
    };
    let gap = |field: &str| field.parse().ok().filter(|n| *n <= LAST_NUMBER + 1);
    let cursor = |pair: &[&str]| {
        let tag = match pair.get(1)?.strip_prefix(ESCAPE) {
            Some(escaped) => String::from_utf8(BASE64.decode(escaped).ok()?).ok()?,
            None => pair[1].to_owned(),
        };
        let number = pair[0].parse().ok()?;
        Some(Cursor { number, tag }).filter(Cursor::is_well_formed)
    };
    let position = Position {
        cursors: pairs.chunks(2).map(cursor).collect::<Option<_>>()?,
        diverged_from: Some(gap(diverged)?).filter(|from| *from > 0),
        expired_before: Some(gap(expired)?).filter(|first| *first > 0),
        is_noticed: noticed == "1",
        ..Position::default()
    };
    let is_in_order = (position.cursors).is_sorted_by(|newer, older| newer.number > older.number);
    (is_in_order && !pairs.is_empty()).then_some((scope, position))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed() -> FeedAddress {
        "b.example/blog/posts".parse().unwrap()
    }

    fn position(cursors: &[(u64, &str)]) -> Position {
        let cursor = |&(number, tag): &(u64, &str)| Cursor {
            number,
            tag: tag.into(),
        };
        Position {
            cursors: cursors.iter().map(cursor).collect(),
            diverged_from: Some(8),
            is_noticed: true,
            ..Position::default()
        }
    }

    #[test]
    fn the_text_keeps_its_format_and_any_change_to_it_is_noticed() {
        let position = position(&[(7, "9f2c"), (3, "_é. &"), (0, "")]);
        let text = write(&position, &feed(), "ada");
        assert_eq!(
            text,
            "b4dc41e934c1.1.34382762d1c5.8.0.1.7.9f2c.3._X8OpLiAm.0._"
        );
        assert_eq!(read(&text, &feed(), "ada").unwrap(), position);
        for at in 0..text.len() {
            assert!(parse(&text[..at]).is_none());
            assert!(parse(&format!("{}x{}", &text[..at], &text[at..])).is_none());
        }
    }

    #[test]
    fn a_right_checksum_does_not_excuse_an_impossible_position() {
        for cursors in [&[][..], &[(3, "a"), (7, "b")], &[(u64::MAX, "a")]] {
            assert!(parse(&write(&position(cursors), &feed(), "")).is_none());
        }
    }
}
