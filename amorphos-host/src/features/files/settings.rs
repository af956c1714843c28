//! Where files are kept, how large they may be, and who decides on readers. All have defaults.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use amorphos_core::{Failure, HostName};
use futures_util::future::BoxFuture;
use url::Url;

use super::reference::Reference;
use crate::base::{Error, ErrorKind};
use crate::config::Config;
use crate::rpc::Host;

pub(super) type Guard =
    Arc<dyn Fn(Access) -> BoxFuture<'static, Result<bool, Failure>> + Send + Sync>;

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) location: Option<Location>,
    pub(super) file_bytes: u64,
    pub(super) cache_bytes: u64,
    pub(super) guard: Option<Guard>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            location: None,
            file_bytes: 16 << 30,
            cache_bytes: 4 << 30,
            guard: None,
        }
    }
}

/// Where a host keeps its own files. Parse one from `s3://bucket/prefix` or `file:///folder`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(pub(super) Place);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Folder(PathBuf),
    #[cfg(feature = "s3")]
    S3(Url),
}

impl Location {
    /// A folder, which is made when it is first needed.
    pub fn folder(path: impl Into<PathBuf>) -> Self {
        Self(Place::Folder(path.into()))
    }
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // The text is never quoted, since it may hold a secret.
        let invalid = |problem| Error::new(ErrorKind::Invalid, problem);
        let expected = || invalid("expected \"s3://bucket/prefix\" or \"file:///folder\"");
        let url = Url::parse(text.trim()).map_err(|_| expected())?;
        if !url.username().is_empty() || url.port().is_some() || url.query().is_some() {
            return Err(invalid(
                "give only the bucket and the prefix; the server and the login go in the \
                 variables AWS_ENDPOINT, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            ));
        }
        match url.scheme() {
            "file" => Ok(Self::folder(url.to_file_path().map_err(|()| expected())?)),
            #[cfg(feature = "s3")]
            "s3" if url.has_host() => Ok(Self(Place::S3(url))),
            #[cfg(not(feature = "s3"))]
            "s3" => Err(invalid("S3 needs the cargo feature `s3`")),
            _ => Err(expected()),
        }
    }
}

/// Another host's wish to read a file, for a [guard](Config::file_guard) to decide on.
#[derive(Debug)]
#[non_exhaustive]
pub struct Access {
    /// This host.
    pub host: Host,
    /// The host that wants to read. It has proved its name.
    pub reader: HostName,
    /// The file.
    pub file: Reference,
    /// Whether the file's own list of readers covers it.
    pub is_listed: bool,
}

impl Config {
    fn change_files(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(self.settings.get_or_insert_default());
        self
    }

    /// Keeps the host's own files at `location`, and not in `files` in its
    /// [`data_dir`](Self::data_dir). Replicas must share one. No other host may use it.
    #[must_use]
    pub fn files_at(self, location: Location) -> Self {
        self.change_files(|files| files.location = Some(location))
    }

    /// The largest file to put or to fetch. The default is 16 GiB.
    #[must_use]
    pub fn file_bytes(self, most: u64) -> Self {
        self.change_files(|files| files.file_bytes = most)
    }

    /// How much of other hosts' files to keep on disk. The default is 4 GiB.
    #[must_use]
    pub fn file_cache_bytes(self, most: u64) -> Self {
        self.change_files(|files| files.cache_bytes = most)
    }

    /// Has `guard` decide which other hosts read which file, in place of the files' own lists. It is
    /// asked at each request, and again every few seconds during a transfer.
    #[must_use]
    pub fn file_guard<F>(self, guard: impl Fn(Access) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<bool, Failure>> + Send + 'static,
    {
        let guard: Guard = Arc::new(move |access| Box::pin(guard(access)));
        self.change_files(|files| files.guard = Some(guard))
    }
}

/// Refuses a file of `bytes` if the limit is `most`.
pub(super) fn check_size(bytes: u64, most: u64) -> Result<(), Error> {
    if bytes <= most {
        return Ok(());
    }
    let message = format!("the file is larger than the limit file-bytes, which is {most}");
    Err(Error::new(ErrorKind::TooLarge, message).with_advice("raise `file-bytes` under [files]"))
}
