//! `amorphos files`. A fetched file appears at its path whole, or not at all.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use amorphos::files::Reference;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, header};
use serde::Deserialize;
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use super::arguments::ConfigFile;
use crate::admin::Client;
use crate::admin::files::{CHUNK_BYTES, FileId, FilePage, FileStats, Readers};
use crate::duration;
use crate::outcome::Outcome;
use crate::output::{self, Listing, or_dash, progress};
use crate::signals::Signals;

/// The daemon ends a transfer that makes no progress, so the command need not.
const PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);
const BAR: &str = "{bar:30} {bytes} of {total_bytes}, {bytes_per_sec}";

#[derive(clap::Subcommand)]
pub(crate) enum Files {
    /// Store a file, and print its reference
    Put(Put),
    /// Fetch a file from the host that has it, and check it
    Get {
        /// The reference, as JSON; `-` reads it from standard input
        reference: String,
        /// Where to write the file; `-` is standard output
        #[arg(long, short, value_name = "PATH")]
        output: PathBuf,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Replace the readers of one of this host's files
    Allow {
        /// The `id` in its reference
        id: String,
        /// Hosts, such as b.example or '*'; with none, only this host reads
        patterns: Vec<String>,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// List this host's files
    List {
        /// Print JSON lines
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Remove one of this host's files
    Remove {
        /// The `id` in its reference
        id: String,
        #[command(flatten)]
        config: ConfigFile,
    },
}

#[derive(clap::Args)]
pub(crate) struct Put {
    /// The file; `-` is standard input
    file: PathBuf,
    /// Hosts that may read it, such as b.example or '*' [default: only this host]
    #[arg(long, value_name = "PATTERN")]
    allow: Vec<String>,
    /// Its media type, such as image/png
    #[arg(long)]
    r#type: Option<String>,
    /// A name for readers to show [default: the file's]
    #[arg(long)]
    name: Option<String>,
    /// How long it stays, such as 30d [default: for good]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    keep: Option<Duration>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Files {
    pub(super) async fn run(self) -> Outcome {
        let path = |id: &str| format!("/v1/files/{}", utf8_percent_encode(id, NON_ALPHANUMERIC));
        match self {
            Self::Put(put) => put.run().await,
            Self::Get {
                reference,
                output,
                config,
            } => {
                let (file, client) = (read_reference(reference)?, config.client()?);
                get(&client.allowing(PATIENCE), &file, &output).await
            }
            Self::Allow {
                id,
                patterns: allow,
                config,
            } => {
                let (client, path) = (config.client()?, path(&id) + "/allow");
                client.post::<FileId>(&path, &Readers { allow }).await?;
                Ok(())
            }
            Self::List { json, config } => list(&config.client()?, json).await,
            Self::Remove { id, config } => {
                let client = config.client()?;
                let request = client.request(Method::DELETE, &path(&id));
                Ok(client.ask::<FileId>(request).await.map(drop)?)
            }
        }
    }
}

impl Put {
    async fn run(self) -> Outcome {
        let client = self.config.client()?.allowing(PATIENCE);
        let mut request = client.request(Method::POST, "/v1/files");
        let (bar, mut name) = (progress("{bytes}, {bytes_per_sec}"), self.name);
        let mut source: Box<dyn AsyncRead + Send + Unpin> = Box::new(tokio::io::stdin());
        if self.file != Path::new("-") {
            let unreadable = |error| format!("cannot read {}: {error}", self.file.display());
            let file = File::open(&self.file).map_err(unreadable)?;
            let about = file.metadata()?;
            if about.is_dir() {
                return Err(unreadable(io::ErrorKind::IsADirectory.into()).into());
            }
            // A pipe has no length, and some of the system's files wrongly say 0.
            if about.len() > 0 && about.is_file() {
                request = request.header(header::CONTENT_LENGTH, about.len());
                bar.set_length(about.len());
                output::restyle(&bar, BAR);
            }
            name = name.or(self
                .file
                .file_name()
                .map(|own| own.to_string_lossy().into()));
            source = Box::new(tokio::fs::File::from(file));
        }
        let keep = self
            .keep
            .map(|time| humantime::format_duration(time).to_string());
        let mut options = vec![("name", name), ("type", self.r#type), ("keep", keep)];
        options.extend(self.allow.into_iter().map(|host| ("allow", Some(host))));
        let chunks = ReaderStream::with_capacity(source, CHUNK_BYTES);
        let counted = bar.clone();
        let chunks = chunks.inspect_ok(move |chunk| counted.inc(chunk.len() as u64));
        let request = request
            .query(&options)
            .body(reqwest::Body::wrap_stream(chunks));
        let reference: Reference = client.ask(request).await?;
        bar.finish_and_clear();
        output::json_line(&reference)
    }
}

fn read_reference(mut text: String) -> Result<Reference, String> {
    if text == "-" {
        let read = crate::text::read(io::stdin().lock(), 1 << 20);
        text = read.map_err(|(line, problem)| format!("standard input, line {line}: {problem}"))?;
    }
    serde_json::from_str(&text).map_err(|error| {
        format!("the reference must be the JSON that `amorphos files put` prints: {error}")
    })
}

async fn get(client: &Client, file: &Reference, output: &Path) -> Outcome {
    if output == Path::new("-") {
        return fetch(client, file, &mut io::stdout()).await;
    }
    let unwritable = |error| format!("cannot write {}: {error}", output.display());
    // A device or a pipe must not be replaced.
    if output.metadata().is_ok_and(|about| !about.is_file()) {
        return fetch(client, file, &mut File::create(output).map_err(unwritable)?).await;
    }
    let (mut signals, target) = (Signals::new()?, path::absolute(output)?);
    let mut temporary = tempfile::Builder::new();
    #[cfg(unix)]
    temporary.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    let folder = target.parent().unwrap_or(&target);
    let partial = temporary.prefix(".amorphos-file-").tempfile_in(folder);
    let mut partial = partial.map_err(unwritable)?;
    tokio::select! {
        fetched = fetch(client, file, &mut partial) => fetched?,
        () = signals.stop() => return Err("interrupted; get the file again to go on".into()),
    }
    partial.as_file().sync_all().map_err(unwritable)?;
    let persisted = partial.persist(&target).map(drop);
    Ok(persisted.map_err(|failed| unwritable(failed.error))?)
}

async fn fetch(client: &Client, file: &Reference, out: &mut impl Write) -> Outcome {
    let bar = progress(BAR);
    bar.set_length(file.bytes);
    let request = client.request(Method::POST, "/v1/files/get").json(file);
    let mut response = tokio::select! {
        response = client.send(request) => response?,
        never = show_progress(client, file, &bar), if !bar.is_hidden() => match never {},
    };
    bar.reset();
    output::restyle(&bar, "writing {bytes} of {total_bytes}");
    let broke_off = |_| "the daemon broke off the file; get it again";
    while let Some(chunk) = response.chunk().await.map_err(broke_off)? {
        out.write_all(&chunk)?;
        bar.inc(chunk.len() as u64);
    }
    Ok(out.flush()?)
}

/// The daemon replies only once the file is whole, so we ask how far it has come.
async fn show_progress(client: &Client, file: &Reference, bar: &ProgressBar) -> Infallible {
    #[derive(Deserialize)]
    struct Stats {
        files: FileStats,
    }
    loop {
        tokio::time::sleep(Duration::from_millis(250)).await;
        if let Ok(Stats { files }) = client.get("/v1/stats").await
            && let Some(fetch) = files.fetches.iter().find(|one| one.sha256 == file.sha256)
        {
            bar.set_position(fetch.fetched_bytes);
        }
    }
}

async fn list(client: &Client, json: bool) -> Outcome {
    let heading = ["id", "bytes", "name", "type", "allow", "stored", "expires"];
    let (mut listing, mut next) = (Listing::new(json, heading), Some(0));
    while let Some(after) = next {
        let page: FilePage = client.get(&format!("/v1/files?after={after}")).await?;
        listing.print(&page.files, |file| {
            [
                file.reference.id.clone(),
                file.reference.bytes.to_string(),
                or_dash(file.reference.name.as_ref()),
                or_dash(file.reference.media_type.as_ref()),
                or_dash(Some(file.allow.join(",")).filter(|all| !all.is_empty())),
                file.stored.clone(),
                or_dash(file.expires.as_ref()),
            ]
        })?;
        next = page.next;
    }
    Ok(())
}
