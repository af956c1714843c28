//! `amorphos sign` and `amorphos verify`. Only the running host has the keys.

use std::time::Duration;

use amorphos::{HostName, Limits};

use super::arguments::ConfigFile;
use super::payload;
use crate::admin::Client;
use crate::admin::statements::{Signed, ToSign, ToVerify, Verified};
use crate::duration::{self, DurationText};
use crate::outcome::Outcome;
use crate::output::{self, say};
use crate::stderr::note;
use crate::text;

#[derive(clap::Subcommand)]
pub(crate) enum Statements {
    /// Make a statement that any host can check, and print it
    Sign {
        /// What the statement is for, such as blog/post
        r#type: String,
        /// The payload, a JSON object; `-` reads it from standard input
        #[arg(default_value = "{}")]
        json: String,
        /// The only host that is to accept it
        #[arg(long, value_name = "HOST")]
        r#for: Option<HostName>,
        /// How long it holds, such as 1h [default: for good]
        #[arg(long, value_name = "TIME", value_parser = duration::parse)]
        expires: Option<Duration>,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Check a statement, and print who signed it, when, and its payload
    Verify {
        /// The type that the statement must have
        r#type: String,
        /// What `amorphos sign` printed; `-` reads it from standard input
        statement: String,
        #[command(flatten)]
        config: ConfigFile,
    },
}

impl Statements {
    pub(super) async fn run(self) -> Outcome {
        let (Self::Sign { config, .. } | Self::Verify { config, .. }) = &self;
        let settings = config.load()?;
        let limits = &settings.limits;
        match self {
            Self::Sign {
                r#type,
                json,
                r#for,
                expires,
                ..
            } => {
                let wanted = ToSign {
                    r#type,
                    payload: payload::parse(&given(json, limits)?, limits)?,
                    r#for,
                    expires: expires.map(DurationText),
                };
                let signed: Signed = Client::new(&settings)?.post("/v1/sign", &wanted).await?;
                if let Some(warning) = signed.warning {
                    note!("warning: {warning}");
                }
                Ok(say!("{}", signed.statement)?)
            }
            Self::Verify {
                r#type, statement, ..
            } => {
                let statement = given(statement, limits)?;
                let client = Client::new(&settings)?.allowing(limits.host_info_timeout);
                let shown = ToVerify { r#type, statement };
                output::json_line(&client.post::<Verified>("/v1/verify", &shown).await?)
            }
        }
    }
}

/// The argument itself, or standard input for `-`.
fn given(argument: String, limits: &Limits) -> Result<String, String> {
    if argument != "-" {
        return Ok(argument);
    }
    text::read(std::io::stdin().lock(), payload::most_bytes(limits)).map_err(|(line, problem)| {
        let problem = payload::unreadable(problem, limits);
        format!("standard input, line {line}: {problem}")
    })
}
