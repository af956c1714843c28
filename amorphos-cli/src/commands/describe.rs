//! `amorphos describe`. A description is another host's text, so it must not drive the terminal.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use amorphos::HostName;
use amorphos::describe::Description;
use clap::builder::{PathBufValueParser, TypedValueParser};
use reqwest::Method;

use super::arguments::ConfigFile;
use crate::admin::describe::{ToDescribe, problem_schemas};
use crate::outcome::Outcome;
use crate::output::{self, printable, say};
use crate::stderr::note;
use crate::{paths, text};

/// Room for the largest description, indented.
const FILE_BYTES: usize = 64 << 20;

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
        let old = self.check.map(|file| read(&file, protocol.as_deref()));
        let old = old.transpose()?;
        let host = self.host.or(old.as_ref().map(|old| old.host.clone()));
        let host = host.ok_or("name the host")?;
        let (client, asked) = (self.config.client()?, ToDescribe { host, protocol });
        let description: Description = client.post("/v1/describe", &asked).await?;
        if let Some(old) = old {
            return check(&old, &description);
        }
        let host = &asked.host;
        let is_empty = description.protocols.is_empty() && description.feeds.is_empty();
        if let Some(protocol) = asked.protocol.filter(|_| is_empty) {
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
            let document = amorphos_schemas::openapi(
                &description,
                &admin.ascii_serialization(),
                problem_schemas(),
            );
            serde_json::to_string_pretty(&document)?
        } else if self.json {
            serde_json::to_string_pretty(&description)?
        } else {
            let mut out = BufWriter::new(io::stdout().lock());
            for line in amorphos_schemas::readable(&description) {
                writeln!(out, "{}", printable(&line))?;
            }
            return Ok(out.flush()?);
        };
        Ok(output::json_text(&json)?)
    }
}

/// The description in `file`, of `protocol` alone if one is named.
fn read(file: &Path, protocol: Option<&str>) -> Result<Description, String> {
    let shown = file.display();
    let opened = File::open(file).map_err(|error| format!("cannot read {shown}: {error}"))?;
    let text = text::read(BufReader::new(opened), FILE_BYTES)
        .map_err(|(line, problem)| format!("{shown}, line {line}: {problem}"))?;
    let mut old = Description::parse(&text).map_err(|problem| {
        let problem = printable(&problem.to_string());
        format!("{shown} is not what `amorphos describe HOST --json` prints: {problem}")
    })?;
    old.protocols
        .retain(|it| protocol.is_none_or(|name| name == it.name));
    match (old.protocols.is_empty(), protocol) {
        (false, _) => Ok(old),
        (true, Some(name)) => Err(format!("{shown} has no protocol `{}`", printable(name))),
        (true, None) => Err(format!(
            "{shown} has no protocol, so there is nothing to check"
        )),
    }
}

fn check(old: &Description, new: &Description) -> Outcome {
    let host = &new.host;
    if new.names_only && !old.names_only {
        return Err(
            format!("{host} does not describe its actions, so they cannot be checked").into(),
        );
    }
    let changes = amorphos_schemas::compare(old, new);
    for note in &changes.notes {
        say!("note: {}", printable(note))?;
    }
    if !changes.breaks.is_empty() {
        let lines = changes
            .breaks
            .iter()
            .map(|it| format!("\n  {}", printable(it)));
        let all = String::from_iter(lines);
        return Err(
            format!("{host} has changed in ways that its versions do not allow:{all}").into(),
        );
    }
    Ok(match changes.is_partial {
        true => say!("nothing that {host} describes has broken, but not all could be compared"),
        false => say!("{host} keeps what its versions promise"),
    }?)
}
