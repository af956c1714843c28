//! What can go wrong, told apart by what the operator should do about it. No error holds a password.

use std::io;
use std::path::{Path, PathBuf};

/// A failure of the store.
///
/// `place` is a file's path, or a PostgreSQL server and database without the credentials.
/// `detail` is what the database or the operating system said.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no room to write.
    #[error("the disk is full: cannot write to {place} ({detail}); free some space and try again")]
    #[non_exhaustive]
    Full {
        /// The database or file being written.
        place: String,
        /// The cause as it was reported.
        detail: String,
    },
    /// The database is corrupt, is not a database, or belongs to another program.
    #[error(
        "{place} is damaged or is not an Amorphos database ({detail}); \
         restore it from a backup, or move it away to start afresh"
    )]
    #[non_exhaustive]
    Damaged {
        /// The database.
        place: String,
        /// What is wrong with it.
        detail: String,
    },
    /// A later release has migrated a schema further than this one can follow.
    #[error(
        "{place} was written by a newer version: schema `{schema}` is at version {found} and this \
         program knows {known}; upgrade the program, or restore an earlier backup"
    )]
    #[non_exhaustive]
    Newer {
        /// The database.
        place: String,
        /// The schema's name.
        schema: &'static str,
        /// The version in the database.
        found: u64,
        /// The latest version this program has.
        known: u64,
    },
    /// Another store has the SQLite folder open.
    #[error(
        "{} is in use by another process; stop that process, or choose another data folder",
        dir.display()
    )]
    #[non_exhaustive]
    InUse {
        /// The folder.
        dir: PathBuf,
    },
    /// The server or the disk did not answer. If a commit gets this, it may still have happened.
    #[error("cannot reach {place} ({detail}); check that it is up and accessible")]
    #[non_exhaustive]
    Unreachable {
        /// The database.
        place: String,
        /// The cause as it was reported.
        detail: String,
    },
    /// The statement met a deadlock, or ran out of time.
    #[error("{place} is busy ({detail}); try again")]
    #[non_exhaustive]
    Busy {
        /// The database.
        place: String,
        /// The cause as it was reported.
        detail: String,
    },
    /// The statement broke a unique, foreign key, not-null or check constraint.
    #[error("a constraint refused the change: {detail}")]
    #[non_exhaustive]
    Constraint {
        /// Which constraint.
        detail: String,
    },
    /// The transaction sat idle while it held locks, and was rolled back.
    #[error(
        "the transaction was revoked and rolled back because it sat idle; \
         do slow work before beginning it or after committing it"
    )]
    Revoked,
    /// The store was closed, or its runtime shut down.
    #[error("the store is closed")]
    Closed,
    /// Anything else, such as a mistake in a statement.
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// Whether the same work may succeed later: true when the database is unreachable, full, busy
    /// or closed (as it is while a host restarts), and when the transaction was revoked.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Full { .. }
                | Self::Unreachable { .. }
                | Self::Busy { .. }
                | Self::Revoked
                | Self::Closed
        )
    }

    pub(crate) fn file(action: &str, path: &Path, error: io::Error) -> Self {
        let place = path.display().to_string();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full {
                place,
                detail: error.to_string(),
            },
            _ => Self::Other(format!(
                "cannot {action} {place}: {error}; check the path and its permissions"
            )),
        }
    }
}

/// Lets `?` work in a handler. The caller learns only whether a retry may help; the cause is logged.
impl From<Error> for amorphos_core::Failure {
    fn from(error: Error) -> Self {
        tracing::error!(%error, "a handler's statement failed");
        match error.is_transient() {
            true => Self::unavailable("this host's database cannot be used just now"),
            false => Self::internal(),
        }
    }
}
