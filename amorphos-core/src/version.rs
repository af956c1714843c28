//! Which versions of a protocol can talk to each other.

use semver::Version;

/// Whether two versions of a protocol can talk: they agree up to their first part that is not
/// zero. A pre-release is compatible only with itself.
///
/// ```
/// # use amorphos_core::{compatible, Version};
/// assert!(compatible(&Version::new(1, 0, 0), &Version::new(1, 4, 2)));
/// assert!(!compatible(&Version::new(0, 1, 0), &Version::new(0, 2, 0)));
/// ```
pub fn compatible(a: &Version, b: &Version) -> bool {
    let series = |v: &Version| match (v.major, v.minor) {
        _ if !v.pre.is_empty() => (v.major, v.minor, v.patch),
        (0, 0) => (0, 0, v.patch),
        (0, minor) => (0, minor, 0),
        (major, _) => (major, 0, 0),
    };
    a.pre == b.pre && series(a) == series(b)
}
