//! `amorphos follows`: the stored follows, and what an operator does about one that has stopped.

use reqwest::Method;

use crate::admin::feeds::follows::{FollowId, FollowPage, Listed, Progress};
use crate::commands::arguments::ConfigFile;
use crate::outcome::Outcome;
use crate::output::{Listing, or_dash, say};

#[derive(clap::Subcommand)]
pub(crate) enum Follows {
    /// List them, with their lag and what is wrong
    List {
        /// Only those in this state
        #[arg(long, value_enum)]
        state: Option<Progress>,
        /// Print a JSON line for each
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Have one try again now
    Retry(One),
    /// Have one go on past the event that fails, or past those that have expired
    Skip {
        #[command(flatten)]
        one: One,
        /// Do nothing unless it is still stuck at this event
        #[arg(long, value_name = "NUMBER")]
        event: Option<u64>,
    },
    /// End one that was added through the admin API, and forget its place
    Remove(One),
}

#[derive(clap::Args)]
pub(crate) struct One {
    /// The follow's id, from `follows list`
    id: u64,
    #[command(flatten)]
    config: ConfigFile,
}

impl Follows {
    pub(super) async fn run(self) -> Outcome {
        let mut guard = None;
        let (One { id, config }, method, verb, done) = match self {
            Self::List {
                state,
                json,
                config,
            } => return list(&config, state, json).await,
            Self::Retry(one) => (one, Method::POST, "/retry", "is trying again"),
            Self::Skip { one, event } => {
                guard = event;
                (one, Method::POST, "/skip", "has skipped ahead")
            }
            Self::Remove(one) => (one, Method::DELETE, "", "has ended"),
        };
        let client = config.client()?;
        let request = client.request(method, &format!("/v1/follows/{id}{verb}"));
        let _: FollowId = client.ask(request.query(&[("event", guard)])).await?;
        Ok(say!("Follow {id} {done}.")?)
    }
}

async fn list(config: &ConfigFile, state: Option<Progress>, json: bool) -> Outcome {
    let (client, mut after) = (config.client()?, Some(0));
    let mut listing = Listing::new(
        json,
        [
            "ID", "FEED", "TOPIC", "NAME", "STATE", "AT", "LAG", "PROBLEM",
        ],
    );
    while after.is_some() {
        let query = Listed {
            state,
            after,
            limit: Some(1000),
        };
        let page: FollowPage = client
            .ask(client.request(Method::GET, "/v1/follows").query(&query))
            .await?;
        listing.print(&page.follows, |follow| {
            [
                follow.id.to_string(),
                format!("{}/{}/{}", follow.host, follow.protocol, follow.feed),
                format!("{:?}", follow.topic),
                or_dash(Some(&follow.name).filter(|name| !name.is_empty())),
                follow.state.clone(),
                or_dash(follow.number),
                follow.lag.to_string(),
                or_dash(follow.problem.as_ref()),
            ]
        })?;
        after = page.next;
    }
    Ok(())
}
