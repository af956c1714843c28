//! `[[feed]]` and `[[follow]]`.

use super::section::Section;

pub(crate) struct Feeds {}

impl Feeds {
    pub(super) fn read(_root: &Section<'_>) -> Self {
        Self {}
    }
}
