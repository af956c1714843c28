//! `amorphos describe`. A description is another host's text: the work that it causes is bounded,
//! nothing that it refers to is fetched, and it cannot drive the terminal.

mod check;
mod keywords;
mod narrowing;
mod openapi;
mod readable;
mod rules;
mod sameness;
mod shape;

use std::path::PathBuf;

use amorphos::HostName;
use amorphos::describe::Description;
use clap::builder::{PathBufValueParser, TypedValueParser};
use reqwest::Method;

use super::arguments::ConfigFile;
use crate::admin::describe::ToDescribe;
use crate::outcome::Outcome;
use crate::output::{self, printable};
use crate::paths;
use crate::stderr::note;

#[derive(clap::Args)]
pub(crate) struct Describe {
    /// The host's name, as host or host:port [default with --check: the one in the file]
    #[arg(required_unless_present = "check")]
    host: Option<HostName>,
    /// Show only this service protocol
    protocol: Option<String>,
    /// Print the whole description as JSON
    #[arg(long, group = "form")]
    json: bool,
    /// Print OpenAPI 3.1 for calling these actions through the local admin API
    #[arg(long, group = "form")]
    openapi: bool,
    /// Exit with 1 if callers of what --json printed earlier would break, under a compatible version
    #[arg(long, group = "form", value_name = "OLD.json")]
    #[arg(value_parser = PathBufValueParser::new().map(paths::as_meant))]
    check: Option<PathBuf>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Describe {
    pub(super) async fn run(self) -> Outcome {
        let protocol = self.protocol.map(|name| name.to_ascii_lowercase());
        let old = self
            .check
            .map(|file| check::read(&file, protocol.as_deref()));
        let old = old.transpose()?;
        let host = self.host.or(old.as_ref().map(|old| old.host.clone()));
        let host = host.ok_or("name the host")?;
        let (client, asked) = (self.config.client()?, ToDescribe { host, protocol });
        let description: Description = client.post("/v1/describe", &asked).await?;
        if let Some(old) = old {
            return check::run(&old, &description);
        }
        let host = &asked.host;
        if let Some(protocol) = asked.protocol.filter(|_| description.protocols.is_empty()) {
            let protocol = printable(&protocol);
            return Err(format!(
                "{host} has no protocol `{protocol}`, or does not let this host call it; see `amorphos describe {host}`"
            )
            .into());
        }
        if description.names_only {
            note!(
                "{host} does not describe its actions, so only the names of its protocols and services are known"
            );
        }
        let json = if self.openapi {
            let admin = client.request(Method::GET, "").build()?.url().origin();
            let document = openapi::document(&description, &admin.ascii_serialization());
            serde_json::to_string_pretty(&document)?
        } else if self.json {
            serde_json::to_string_pretty(&description)?
        } else {
            return Ok(readable::print(&description)?);
        };
        Ok(output::json_text(&json)?)
    }
}
