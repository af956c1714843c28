//! Message ids and random values. No id is made twice, even after a restore from a backup.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use compact_str::CompactString;
use crossbeam_utils::CachePadded;

const REPLICA_DIGITS: usize = 16;
const LONGEST: usize = 1 + REPLICA_DIGITS + 16;

/// What a message is for. It leads the id, so an answer says where it belongs without a look-up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Call,
    Notice,
    Stored,
    Answer,
}

impl Purpose {
    fn mark(self) -> u8 {
        match self {
            Self::Call => b'c',
            Self::Notice => b'n',
            Self::Stored => b's',
            Self::Answer => b'a',
        }
    }
}

/// Makes message ids: the purpose, a random name for this run of this replica, and a counter.
pub(crate) struct Ids {
    replica: String,
    counter: CachePadded<AtomicU64>,
}

/// An id that [`Ids`] could have made, taken apart.
pub(crate) struct ParsedId<'a> {
    pub(crate) purpose: Purpose,
    pub(crate) replica: &'a str,
    pub(crate) number: u64,
}

impl Ids {
    pub(crate) fn new() -> Self {
        Self {
            replica: hex(&random::<{ REPLICA_DIGITS / 2 }>()),
            counter: CachePadded::default(),
        }
    }

    pub(crate) fn replica(&self) -> &str {
        &self.replica
    }

    pub(crate) fn next(&self, purpose: Purpose) -> (u64, CompactString) {
        let number = self.counter.fetch_add(1, Ordering::Relaxed);
        (number, self.of(purpose, number))
    }

    /// The id that [`next`](Self::next) gave with `number`.
    pub(crate) fn of(&self, purpose: Purpose, number: u64) -> CompactString {
        // The padding keeps a run's ids in order as text, which keeps their indexes compact.
        let digits = (16 - number.leading_zeros() as usize / 4).max(7);
        let mut id = [purpose.mark(); LONGEST];
        let (replica, counter) = id[1..].split_at_mut(REPLICA_DIGITS);
        replica.copy_from_slice(self.replica.as_bytes());
        for (place, digit) in counter[..digits].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(number >> (4 * place)) as usize % 16];
        }
        let id = CompactString::from_utf8(&id[..1 + REPLICA_DIGITS + digits]);
        id.expect("digits are ASCII")
    }
}

/// Whether it is the id of a message from an outbox like ours.
pub(crate) fn is_stored(id: &str) -> bool {
    id.as_bytes().starts_with(&[Purpose::Stored.mark()]) && parse(id).is_some()
}

pub(crate) fn parse(id: &str) -> Option<ParsedId<'_>> {
    let purposes = [Purpose::Call, Purpose::Notice, Purpose::Stored];
    let purpose = purposes
        .into_iter()
        .find(|purpose| id.as_bytes().starts_with(&[purpose.mark()]))?;
    if id.len() > LONGEST
        || !id
            .bytes()
            .skip(1)
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    {
        return None;
    }
    let (replica, number) = id[1..].split_at_checked(REPLICA_DIGITS)?;
    Some(ParsedId {
        purpose,
        replica,
        number: u64::from_str_radix(number, 16).ok()?,
    })
}

/// Bytes that nobody can guess.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        _ = write!(text, "{byte:02x}");
        text
    })
}

/// The first 128 bits of the SHA-256 of `text`.
pub(crate) fn fingerprint(text: &str) -> [u8; 16] {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    std::array::from_fn(|index| digest.as_ref()[index])
}
