//! `[files]`. A key that is left out keeps the host's own default.

use amorphos::Config;
use amorphos::files::Location;

use super::section::Section;
use super::value::{parsed, size};

pub(super) struct Files {
    location: Option<Location>,
    file_bytes: Option<u64>,
    cache_bytes: Option<u64>,
}

impl Files {
    pub(super) fn read(table: &Section<'_>) -> Self {
        let bytes = |key| table.get(key, size).map(|bytes| bytes as u64);
        Self {
            location: table.get("url", parsed),
            file_bytes: bytes("file-bytes"),
            cache_bytes: bytes("cache-bytes"),
        }
    }

    pub(super) fn apply(&self, config: Config) -> Config {
        let config = (self.location.clone().into_iter()).fold(config, Config::files_at);
        let config = self.file_bytes.into_iter().fold(config, Config::file_bytes);
        (self.cache_bytes.into_iter()).fold(config, Config::file_cache_bytes)
    }
}
