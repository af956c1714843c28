//! `amorphos outbox`. Only dead letters are changed, unless ids or a state are given.

use std::time::Duration;

use amorphos::HostName;
use clap::ArgGroup;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::arguments::ConfigFile;
use crate::admin::outbox::{
    Changed, Details, MOST_PER_PAGE, MessageStatus, Page, Paging, Selection, Setback, Which,
};
use crate::duration;
use crate::outcome::Outcome;
use crate::output::{self, Listing, or_dash, printable, progress, say};

/// For a change to a whole backlog.
const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(clap::Subcommand)]
pub(crate) enum Outbox {
    /// List the messages that are unanswered or dead, oldest first
    List(List),
    /// Print an unanswered message or dead letter, with its payload and history
    Show {
        /// The id that `send` printed
        id: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Say whether a message is pending, answered or dead
    Status {
        /// The id that `send` printed
        id: String,
        /// Print JSON, with the answer's payload or the last error
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Print the payload that a message was answered with
    Answer {
        /// The id that `send` printed
        id: String,
        /// How long to wait for it
        #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration::parse)]
        timeout: Duration,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Send messages again now: those named, or else the dead letters
    #[command(group(ArgGroup::new("what").args(["ids", "host", "all"]).multiple(true)))]
    Retry {
        /// Send dead letters under new ids, and print those; for when the receiver has stored a failure
        #[arg(long, requires = "what")]
        as_new: bool,
        #[command(flatten)]
        choice: Choice,
    },
    /// Delete messages for good: those named, or dead letters with --host or --all
    #[command(group(ArgGroup::new("what").args(["ids", "host", "all"]).required(true).multiple(true)))]
    Drop(Choice),
}

#[derive(clap::Args)]
pub(crate) struct List {
    /// Only messages to this host
    #[arg(long)]
    host: Option<HostName>,
    /// Only messages in this state
    #[arg(long)]
    state: Option<Which>,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// The messages, pending or dead
    #[arg(value_name = "ID", conflicts_with_all = ["host", "all", "count"])]
    ids: Vec<String>,
    /// The messages to this host
    #[arg(long)]
    host: Option<HostName>,
    /// The messages to every host
    #[arg(long, conflicts_with = "host")]
    all: bool,
    /// Only messages in this state [default: dead, or any for those named]
    #[arg(long)]
    state: Option<Which>,
    /// Do nothing unless just this many messages are meant
    #[arg(long, value_name = "N")]
    count: Option<usize>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Outbox {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::List(list) => list.run().await,
            Self::Show { id, json, config } => show(&config, &id, json).await,
            Self::Retry {
                as_new: true,
                choice,
            } => choice.retry_as_new().await,
            Self::Retry { choice, .. } => choice.apply("/v1/outbox/retry", "retrying").await,
            Self::Drop(choice) => choice.apply("/v1/outbox/drop", "dropped").await,
            Self::Status { id, json, config } => {
                let status = look_up(&config, &id, Duration::ZERO).await?;
                match json {
                    true => output::json_line(&status),
                    false => Ok(say!("{}", describe(&status))?),
                }
            }
            Self::Answer {
                id,
                timeout,
                config,
            } => {
                let status = look_up(&config, &id, timeout).await?;
                match &status.payload {
                    Some(payload) => Ok(output::json_text(payload.as_str())?),
                    None => Err(format!("the message is {}", describe(&status)).into()),
                }
            }
        }
    }
}

async fn show(config: &ConfigFile, id: &str, json: bool) -> Outcome {
    let path = format!("/v1/outbox/{}", utf8_percent_encode(id, NON_ALPHANUMERIC));
    let details: Details = config.client()?.get(&path).await?;
    if json {
        return output::json_line(&details);
    }
    let message = details.message;
    let to = [
        message.host.as_str(),
        &message.protocol,
        &message.service,
        &message.action,
    ]
    .join("/");
    let facts = [
        ("id", Some(message.id)),
        ("to", Some(to)),
        ("from", Some(details.from)),
        ("state", Some(message.state)),
        ("order-key", message.order_key),
        ("stored", Some(message.stored)),
        ("delayed-until", details.delayed_until),
        ("attempts", Some(message.attempts.to_string())),
        ("last-error", message.last_error),
    ];
    let history = details
        .history
        .iter()
        .map(|Setback { at, attempt, error }| {
            ("history", Some(format!("{at}  attempt {attempt}: {error}")))
        });
    for (name, value) in facts.into_iter().chain(history) {
        if let Some(value) = value {
            say!("{name:13}  {}", printable(&value))?;
        }
    }
    say!("payload")?;
    Ok(output::json_text(details.payload.as_str())?)
}

async fn look_up(config: &ConfigFile, id: &str, wait: Duration) -> Outcome<MessageStatus> {
    let (id, millis) = (utf8_percent_encode(id, NON_ALPHANUMERIC), wait.as_millis());
    let client = config.client()?.allowing(wait);
    let _waiting = progress("waiting for the answer");
    Ok(client
        .get(&format!("/v1/messages/{id}?wait={millis}ms"))
        .await?)
}

fn describe(status: &MessageStatus) -> String {
    match &status.last_error {
        Some(error) => format!("{}: {}", status.state, printable(error)),
        None => status.state.clone(),
    }
}

impl List {
    async fn run(self) -> Outcome {
        let client = self.config.client()?;
        let heading = [
            "id",
            "host",
            "action",
            "state",
            "attempts",
            "stored",
            "last-error",
        ];
        let mut listing = Listing::new(self.json, heading);
        let mut paging = Paging {
            host: self.host,
            state: self.state,
            after: Some(0),
            limit: None,
        };
        let mut left = self.limit.unwrap_or(usize::MAX);
        while left > 0 && paging.after.is_some() {
            paging.limit = Some(left.min(MOST_PER_PAGE));
            let query = serde_urlencoded::to_string(&paging)?;
            let page: Page = client.get(&format!("/v1/outbox?{query}")).await?;
            listing.print(&page.messages, |message| {
                [
                    message.id.clone(),
                    message.host.to_string(),
                    format!(
                        "{}/{}/{}",
                        message.protocol, message.service, message.action
                    ),
                    message.state.clone(),
                    message.attempts.to_string(),
                    message.stored.clone(),
                    or_dash(message.last_error.as_ref()),
                ]
            })?;
            (left, paging.after) = (left.saturating_sub(page.messages.len()), page.next);
        }
        Ok(())
    }
}

impl Choice {
    /// One for each id, or else one for all that are meant.
    fn selections(&self, as_new: bool) -> Vec<Selection> {
        let selection = |id: Option<&String>| Selection {
            id: id.cloned(),
            ids: None,
            host: self.host.clone(),
            state: self.state.or(id.is_none().then_some(Which::Dead)),
            count: self.count,
            as_new,
        };
        match self.ids.is_empty() {
            true => vec![selection(None)],
            false => self.ids.iter().map(Some).map(selection).collect(),
        }
    }

    /// Stops at the first that fails, so that the ids printed line up with those given.
    async fn retry_as_new(self) -> Outcome {
        let client = self.config.client()?.allowing(PATIENCE);
        for selection in self.selections(true) {
            let changed: Changed = client.post("/v1/outbox/retry", &selection).await?;
            for id in changed.id.map_or(changed.ids, |id| vec![id]) {
                say!("{id}")?;
            }
        }
        Ok(())
    }

    async fn apply(self, path: &str, verb: &str) -> Outcome {
        let client = self.config.client()?.allowing(PATIENCE);
        let bar = progress("working through the outbox");
        let (mut count, mut unknown, mut noun) = (0, Vec::new(), "message");
        for selection in self.selections(false) {
            if selection.state == Some(Which::Dead) {
                noun = "dead letter";
            }
            match client.post::<Changed>(path, &selection).await?.count {
                0 => unknown.extend(selection.id),
                changed => count += changed,
            }
        }
        drop(bar);
        say!("{verb} {count} {noun}{}", if count == 1 { "" } else { "s" })?;
        let state = self.state.map_or("", |_| " in that state");
        match unknown.is_empty() {
            true => Ok(()),
            false => Err(format!("not in the outbox{state}: {}", unknown.join(", ")).into()),
        }
    }
}
