//! `amorphos trace`: one message's way, as the running host saw it.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::arguments::ConfigFile;
use crate::admin::trace::{self, Traces};
use crate::outcome::Outcome;
use crate::output::{self, printable, say};

#[derive(clap::Args)]
pub(crate) struct Trace {
    /// The id that `send` printed, or the idempotency key that it was given
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: String,
    /// Print JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Trace {
    pub(super) async fn run(self) -> Outcome {
        let path = format!(
            "/v1/trace/{}",
            utf8_percent_encode(&self.id, NON_ALPHANUMERIC)
        );
        let Traces { traces } = self.config.client()?.get(&path).await?;
        if self.json {
            return traces.iter().try_for_each(output::json_line);
        }
        let texts: Vec<_> = traces.into_iter().map(text).collect();
        Ok(say!("{}", texts.join("\n\n"))?)
    }
}

fn text(trace: trace::Trace) -> String {
    let mut facts = vec![
        ("id".to_owned(), trace.id),
        ("from".into(), trace.from),
        ("to".into(), trace.to),
    ];
    facts.extend(trace.replaces.map(|old| ("replaces".into(), old)));
    facts.extend(trace.stored.map(|at| ("stored".into(), at)));
    let kept = trace.tries.len() as u64;
    for tried in trace.tries {
        let link = tried.link.unwrap_or_else(|| "no link".into());
        let outcome = tried.code.or(tried.error).unwrap_or_default();
        facts.push((
            format!("try {}", tried.number),
            format!("{}  {link}  {outcome}", tried.at),
        ));
    }
    if trace.attempts > kept {
        facts.push(("tries".into(), format!("{} in all", trace.attempts)));
    }
    facts.push(("state".into(), trace.state));
    facts.extend(trace.behind.map(|first| ("behind".into(), first)));
    facts.extend(trace.code.map(|code| ("answer".into(), code)));
    let lines = facts
        .iter()
        .map(|(name, value)| format!("{name:8}  {}", printable(value)));
    lines.collect::<Vec<_>>().join("\n")
}
