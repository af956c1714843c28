//! What tells one release from another: the program's version, and the format of the data it stores.

use std::sync::LazyLock;

/// The format that this program writes, and the newest that it opens. `tests/formats` has a sample of
/// each, and a test there fails if this falls behind.
pub(crate) const STORED_FORMAT: u32 = 3;

/// What `--version` prints after the program's name.
pub(crate) static DESCRIPTION: LazyLock<String> = LazyLock::new(|| {
    let version = env!("CARGO_PKG_VERSION");
    format!("{version} (stored format {STORED_FORMAT})")
});
