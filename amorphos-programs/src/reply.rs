//! What came of one post or one run, in the same terms for both.

use std::time::Duration;

use amorphos::Failure;

pub(crate) struct Reply {
    /// What the status or the exit code means. The reason may tell where the program runs.
    pub(crate) verdict: Result<(), Failure>,
    /// The body or the standard output, if it could be read.
    pub(crate) output: Option<Vec<u8>>,
    /// How long the program asks to be left alone.
    pub(crate) retry_after: Option<Duration>,
}

pub(crate) fn too_large(limit: usize) -> Failure {
    Failure::too_large(format!(
        "the answer is over the limit payload-bytes of {limit}"
    ))
}
