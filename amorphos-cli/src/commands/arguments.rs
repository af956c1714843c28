//! The arguments that several commands share, so that each is spelt and explained once.

use std::path::PathBuf;

use amorphos::HostName;
use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::admin::Client;
use crate::config::{DEFAULT_FILE, FILE_VARIABLE, Settings};
use crate::outcome::Outcome;
use crate::paths;
use crate::stderr::note;

#[derive(Args)]
pub(crate) struct ConfigFile {
    /// The host's configuration
    #[arg(long = "config", value_name = "FILE", env = FILE_VARIABLE, default_value = DEFAULT_FILE)]
    #[arg(value_parser = PathBufValueParser::new().map(paths::as_meant))]
    pub(super) path: PathBuf,
}

impl ConfigFile {
    pub(super) fn load(&self) -> Outcome<Settings> {
        let settings = Settings::load(&self.path)?;
        for warning in &settings.warnings {
            note!("warning: {warning}");
        }
        Ok(settings)
    }

    pub(super) fn client(&self) -> Outcome<Client> {
        Ok(Client::new(&self.load()?)?)
    }
}

/// Where a request goes, and which service it is from.
#[derive(Args)]
pub(super) struct Destination {
    /// The host's name, as host or host:port
    pub(super) host: HostName,
    /// The service protocol, such as `status`
    pub(super) protocol: String,
    /// The service, such as `monitor`
    pub(super) service: String,
    /// The action, such as `ping`
    pub(super) action: String,
    /// The sender's service, for a host that serves only certain ones
    #[arg(long, value_name = "SERVICE")]
    pub(super) from: Option<String>,
}
