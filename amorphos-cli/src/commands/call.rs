//! `amorphos call`. An error ends by saying whether the request is safe to repeat.

use std::time::Duration;

use super::arguments::{ConfigFile, Destination};
use super::payload;
use crate::admin::{Client, Problem, messages};
use crate::config::Settings;
use crate::duration::{self, DurationText};
use crate::outcome::Outcome;
use crate::{output, text};

#[derive(clap::Args)]
pub(crate) struct Call {
    #[command(flatten)]
    to: Destination,
    /// The payload, a JSON object; `-` reads it from standard input
    #[arg(default_value = "{}")]
    json: String,
    /// How long to wait for the answer, or for a stream to start, such as 5s [default: the protocol's timeout]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    timeout: Option<Duration>,
    #[command(flatten)]
    config: ConfigFile,
}

impl Call {
    /// The configuration, and the request for the admin API.
    pub(super) fn read(self) -> Outcome<(Settings, messages::Call)> {
        let settings = self.config.load()?;
        let limits = &settings.limits;
        let json = match self.json.as_str() {
            "-" => text::read(std::io::stdin().lock(), payload::most_bytes(limits)).map_err(
                |(line, problem)| {
                    format!(
                        "standard input, line {line}: {}",
                        payload::unreadable(problem, limits)
                    )
                },
            )?,
            _ => self.json,
        };
        let call = messages::Call {
            host: self.to.host,
            protocol: self.to.protocol,
            service: self.to.service,
            action: self.to.action,
            from: self.to.from,
            payload: payload::parse(&json, limits)?,
            timeout: self.timeout.map(DurationText),
        };
        Ok((settings, call))
    }

    pub(super) async fn run(self) -> Outcome {
        let timeout = self.timeout.unwrap_or_default();
        let (settings, call) = self.read()?;
        let client = Client::new(&settings).map_err(explain)?.allowing(timeout);
        let answer: messages::Answer = client.post("/v1/call", &call).await.map_err(explain)?;
        Ok(output::json_text(answer.payload.as_str())?)
    }
}

fn explain(problem: Problem) -> String {
    let fate = match problem.may_have_been_delivered {
        _ if problem.kind == "failed" => {
            "The request was delivered, and this failure is its answer."
        }
        true => "The request may have been delivered.",
        false => "The request was not delivered.",
    };
    format!("{problem}\n{fate}")
}
