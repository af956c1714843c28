//! Writes to a native client. A write that fails closes the connection.

use amorphos::Failure;
use amorphos_bridge::Writer;

use crate::codec::{NO_COMMAND, Reply};

pub(super) const FULL: &str = "the server has reached its limit of connections";

/// Why a command did not succeed.
pub(super) enum Stop {
    /// It gets an `E`, and the conversation goes on.
    Refused(Failure),
    /// The conversation is over.
    Close,
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure)
    }
}

pub(super) async fn write(writer: &mut Writer, lines: &str) -> Result<(), Stop> {
    writer.send(lines).await.map_err(|_| Stop::Close)
}

pub(super) fn notice(reason: &str) -> String {
    Reply::Error(NO_COMMAND.to_owned(), reason.to_owned()).to_line()
}
