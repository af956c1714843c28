//! The bounds that are not settings. `docs/mira.md` lists them.

use std::time::Duration;

/// Room for the longest text with every character escaped.
pub(crate) const LINE_BYTES: usize = 16 << 10;
pub(crate) const TEXT_BYTES: usize = 4096;
pub(crate) const NAME_BYTES: usize = 64;
/// An e-mail address, a first or last name, or a file's name.
pub(crate) const FIELD_BYTES: usize = 255;
pub(crate) const FILES_PER_GROUP: u32 = 256;

/// The most that `groups-per-user` and `members-per-group` may be, for a list to fit in a payload.
pub(crate) const LONGEST_LIST: u32 = 1000;
/// Events or search results in one answer. This many of the longest texts fit in a payload.
pub(crate) const PAGE: usize = 50;
/// An upstream's reply to one command, which has to fit in a payload too.
pub(crate) const REPLY_BYTES: usize = 400 << 10;

/// How often a listener fetches unprompted, in case a wake-up was lost.
pub(crate) const POLL: Duration = Duration::from_secs(5);
/// How long a session counts as online after it last fetched.
pub(crate) const PRESENCE: Duration = Duration::from_secs(60);
