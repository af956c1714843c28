//! `amorphos follow`. It ends well only when it has printed as many events as it was asked for.

use amorphos::HostName;
use reqwest::Method;
use serde::Deserialize;

use crate::admin::Problem;
use crate::admin::feeds::events::{NOTICES_HEADER, OnExpiry, Start, Wanted};
use crate::commands::arguments::ConfigFile;
use crate::http_client::cause;
use crate::outcome::Outcome;
use crate::output::json_text;
use crate::stderr::note;

#[derive(clap::Args)]
pub(crate) struct Follow {
    /// The publisher's name, as host or host:port
    host: HostName,
    /// The service protocol, such as `blog`
    protocol: String,
    /// The feed, such as `posts`
    feed: String,
    /// The topic, which is any text of up to 256 bytes
    #[arg(long, default_value = "", hide_default_value = true)]
    topic: String,
    /// Where to begin
    #[arg(long, value_enum, default_value_t)]
    from: Start,
    /// Go on just after the event that had this `cursor`
    #[arg(long, value_name = "CURSOR", conflicts_with = "from")]
    after: Option<String>,
    /// End after this many events
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// What to do if events are removed before they are read
    #[arg(long, value_enum, default_value_t)]
    expired: OnExpiry,
    #[command(flatten)]
    config: ConfigFile,
}

/// An event, why none comes just now, or why there are no more.
#[derive(Deserialize)]
struct Line {
    number: Option<u64>,
    retrying: Option<Problem>,
    error: Option<Problem>,
}

impl Follow {
    pub(super) async fn run(self) -> Outcome {
        let client = self.config.client()?.without_time_limit();
        let wanted = Wanted {
            host: self.host,
            protocol: self.protocol,
            feed: self.feed,
            topic: self.topic,
            from: self.from,
            expired: self.expired,
            after: self.after,
            count: self.count,
        };
        let request = client.request(Method::GET, "/v1/follow").query(&wanted);
        let mut response = client.send(request.header(NOTICES_HEADER, "1")).await?;
        let (mut unread, mut printed, mut last) = (Vec::new(), 0, None);
        let problem = 'reading: loop {
            if Some(printed) == self.count {
                return Ok(());
            }
            match response.chunk().await {
                Ok(Some(bytes)) => unread.extend_from_slice(&bytes),
                Ok(None) => break "the daemon ended the stream".to_owned(),
                Err(error) => break format!("the daemon is gone: {}", cause(&error)),
            }
            let whole = unread
                .iter()
                .rposition(|byte| *byte == b'\n')
                .map_or(0, |end| end + 1);
            for json in str::from_utf8(&unread[..whole])?.lines() {
                let line: Line = serde_json::from_str(json)?;
                if let Some(problem) = line.error {
                    break 'reading problem.to_string();
                }
                if let Some(problem) = line.retrying {
                    note!("warning: cannot read the feed, and will keep trying: {problem}");
                    continue;
                }
                json_text(json)?;
                (printed, last) = (printed + 1, line.number);
            }
            unread.drain(..whole);
        };
        Err(match last {
            Some(number) => format!("{problem}\nThe follow ended after event {number}.").into(),
            None => problem.into(),
        })
    }
}
