//! `amorphos send`. An id is printed only once its message is on disk.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use amorphos::{Limits, Payload};
use reqwest::Method;
use tokio::sync::mpsc;

use super::arguments::{ConfigFile, Destination};
use super::payload;
use crate::admin::{Client, KEY_CONFLICT, Problem, messages};
use crate::duration::{self, DurationText};
use crate::outcome::Outcome;
use crate::output::{progress, say};
use crate::stderr::note;
use crate::text;

const BATCH_LINES: usize = 250;
const BATCH_BYTES: usize = 1 << 20;

/// A line's number, and its payload or what is wrong with it.
type Line = (usize, Result<Payload, String>);

#[derive(clap::Args)]
pub(crate) struct Send {
    #[command(flatten)]
    to: Destination,
    /// The payload, a JSON object; `-` reads one a line from standard input
    #[arg(default_value = "{}")]
    json: String,
    /// Messages to one host with the same key take effect in the order sent
    #[arg(long, value_name = "KEY")]
    order_key: Option<String>,
    /// For 7 days, a repeat prints the same id and sends nothing; with `-`, each line counts by itself
    #[arg(long, value_name = "KEY", value_parser = messages::check_key)]
    idempotency_key: Option<String>,
    /// Wait this long before sending, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    after: Option<Duration>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Send {
    pub(super) async fn run(self) -> Outcome {
        let settings = self.config.load()?;
        let client =
            Client::new(&settings).map_err(|problem| format!("{problem}\nNothing was stored."))?;
        if self.json == "-" {
            let store = async |payloads, offset| self.store(&client, payloads, offset).await;
            return stream(settings.limits, "ids", store).await;
        }
        let payload = payload::parse(&self.json, &settings.limits)?;
        let ids = self
            .store(&client, vec![payload], 0)
            .await
            .map_err(|problem| match problem.may_have_been_delivered {
                true => format!("{problem}\nThe message may have been stored."),
                false => format!("{problem}\nThe message was not stored."),
            })?;
        say!("{}", ids.concat()).map_err(|error| {
            format!("the message was stored, but its id cannot be printed: {error}")
        })?;
        Ok(())
    }

    /// `offset` is how many payloads of the input came before these.
    async fn store(
        &self,
        client: &Client,
        payloads: Vec<Payload>,
        offset: u64,
    ) -> Result<Vec<String>, Problem> {
        let send = messages::Send {
            host: self.to.host.clone(),
            protocol: self.to.protocol.clone(),
            service: self.to.service.clone(),
            action: self.to.action.clone(),
            payload: None,
            payloads: Some(payloads),
            order_key: self.order_key.clone(),
            from: self.to.from.clone(),
            after: self.after.map(DurationText),
            // An older daemon refuses this field, where it would overlook the header.
            offset: self.idempotency_key.as_ref().map(|_| offset),
        };
        let mut request = client.request(Method::POST, "/v1/send").json(&send);
        if let Some(key) = &self.idempotency_key {
            request = request.header(messages::KEY_HEADER, key.as_bytes());
        }
        let stored: messages::Stored = client.ask(request).await?;
        Ok(stored.ids)
    }
}

/// Stops at the first line that cannot be stored, so that what was stored is always the start
/// of the input, and an order key's order holds when the rest is sent later.
///
/// `store` is given payloads and how many came before them, and gives the `printed`: one for each.
pub(super) async fn stream(
    limits: Limits,
    printed: &str,
    store: impl AsyncFn(Vec<Payload>, u64) -> Result<Vec<String>, Problem>,
) -> Outcome {
    let (lines, mut incoming) = mpsc::channel(BATCH_LINES);
    std::thread::spawn(move || read_lines(&lines, &limits));
    let bar = progress("{human_pos} stored");
    let (mut stored, mut offset) = (0, 0);
    while let Some(first) = incoming.recv().await {
        // Whatever has arrived goes now, so that a slow writer's lines do not wait.
        let (mut batch, mut bytes, mut bad) = (Vec::new(), 0, None);
        let waiting = std::iter::from_fn(|| incoming.try_recv().ok());
        for (number, line) in [first].into_iter().chain(waiting).take(BATCH_LINES) {
            match line {
                Ok(payload) => {
                    bytes += payload.as_str().len();
                    batch.push((number, payload));
                }
                Err(problem) => bad = Some((number, problem)),
            }
            if bad.is_some() || bytes >= BATCH_BYTES {
                break;
            }
        }
        let mut parts = VecDeque::from([&batch[..]]);
        while let Some(part @ [(from, _), ..]) = parts.pop_front() {
            let last = part[part.len() - 1].0;
            let payloads = part.iter().map(|(_, payload)| payload.clone());
            let ids = match store(payloads.collect(), offset).await {
                Ok(ids) => ids,
                // One at a time finds that line.
                Err(problem) if blames_a_line(&problem) && part.len() > 1 => {
                    parts.extend(part.chunks(1));
                    continue;
                }
                Err(problem) if blames_a_line(&problem) => {
                    return Err(format!("line {from}: {problem}\n{}", account(stored, None)).into());
                }
                Err(problem) => {
                    let doubtful = problem.may_have_been_delivered.then_some((*from, last));
                    return Err(format!("{problem}\n{}", account(stored, doubtful)).into());
                }
            };
            (stored, offset) = (last, offset + part.len() as u64);
            bar.inc(ids.len() as u64);
            bar.suspend(|| io::stdout().write_all((ids.join("\n") + "\n").as_bytes()))
                .map_err(|error| {
                    format!(
                        "cannot print the {printed}: {error}\n{}",
                        account(stored, None)
                    )
                })?;
        }
        if let Some((number, problem)) = bad {
            return Err(format!("line {number}: {problem}\n{}", account(stored, None)).into());
        }
    }
    if stored == 0 {
        bar.suspend(|| note!("warning: standard input held no payload, so nothing was stored"));
    }
    Ok(())
}

fn blames_a_line(problem: &Problem) -> bool {
    [KEY_CONFLICT, "too-large"].contains(&problem.kind.as_str())
}

/// Says which lines were stored, given the last that was and those whose fate is unknown.
fn account(stored: usize, doubtful: Option<(usize, usize)>) -> String {
    let done = match stored {
        0 if doubtful.is_some() => String::new(),
        0 => return "Nothing was stored.".into(),
        1 => "Line 1 was stored. ".into(),
        _ => format!("Lines 1 to {stored} were stored. "),
    };
    match doubtful {
        Some((from, to)) => format!(
            "{done}Lines {from} to {to} may have been stored, all of them or none. No later line was stored."
        ),
        None => format!("{done}No later line was stored."),
    }
}

fn read_lines(lines: &mpsc::Sender<Line>, limits: &Limits) {
    let input = match text::Lines::new(io::stdin().lock(), payload::most_bytes(limits)) {
        Ok(input) => input,
        Err(error) => {
            _ = lines.blocking_send((1, Err(error.to_string())));
            return;
        }
    };
    for (number, line) in (1..).zip(input) {
        let payload = match line {
            Ok(json) if json.trim().is_empty() => continue,
            Ok(json) if ["{", "["].contains(&json.trim()) => {
                Err("each line must be one whole JSON object, as `jq -c` writes them".into())
            }
            Ok(json) => payload::parse(&json, limits)
                .map_err(|problem| problem.replace(" at line 1 column", " at column")),
            Err(problem) => Err(payload::unreadable(problem, limits)),
        };
        let is_bad = payload.is_err();
        if lines.blocking_send((number, payload)).is_err() || is_bad {
            return;
        }
    }
}
