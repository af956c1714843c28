//! `amorphos tokens`. A running host is asked, so that a change holds at once. For a stopped one the
//! command works on the database.

use amorphos::store::Store;

use super::arguments::ConfigFile;
use super::either_way::either_way;
use crate::admin::tokens::table::{self, NewToken, TokenName};
use crate::admin::{Client, Problem};
use crate::outcome::Outcome;
use crate::output::{Listing, printable, say};

#[derive(clap::Subcommand)]
pub(crate) enum Tokens {
    /// Make a token, and print it this once
    Add {
        /// What to call it, such as the name of its program
        name: String,
        /// A protocol in which it may make requests, publish and see messages; give one or more
        #[arg(long, num_args = 1.., value_delimiter = ',', required_unless_present = "read_only")]
        protocol: Vec<String>,
        /// Let it only look at the host's state, without payloads
        #[arg(long, conflicts_with = "protocol")]
        read_only: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// List the tokens, with what each may do
    List {
        /// Print JSON lines
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Remove a token, and end the requests and streams that use it
    Remove {
        /// The token's name
        name: String,
        #[command(flatten)]
        config: ConfigFile,
    },
}

impl Tokens {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::Add {
                name,
                protocol: protocols,
                read_only,
                config,
            } => {
                let new = NewToken {
                    name,
                    protocols,
                    read_only,
                };
                let ask = async |client: Client| client.post("/v1/tokens/add", &new).await;
                let made = ask_first(&config, ask, async |store| table::add(store, &new).await);
                Ok(say!("{}", made.await?.token)?)
            }
            Self::List { json, config } => {
                let ask = async |client: Client| client.get("/v1/tokens").await;
                let all = ask_first(&config, ask, table::list).await?.tokens;
                Listing::new(json, ["NAME", "MAY USE", "ADDED"]).print(&all, |token| {
                    let rights = match token.read_only {
                        true => "(read-only)".into(),
                        false => token.protocols.join(", "),
                    };
                    [token.name.clone(), rights, token.added.clone()]
                })
            }
            Self::Remove { name, config } => {
                let old = TokenName { name };
                let ask = async |client: Client| client.post("/v1/tokens/remove", &old).await;
                ask_first(&config, ask, async |store| table::remove(store, &old).await).await?;
                Ok(say!("removed the token {}", printable(&old.name))?)
            }
        }
    }
}

/// PostgreSQL lets a command in beside a running host, which would then learn of a change only later.
async fn ask_first<T>(
    config: &ConfigFile,
    by_asking: impl AsyncFn(Client) -> Result<T, Problem>,
    directly: impl AsyncFnOnce(&Store) -> Result<T, Problem>,
) -> Outcome<T> {
    let settings = config.load()?;
    match async { by_asking(Client::new(&settings)?).await }.await {
        Err(problem) if problem.is_not_running() => {
            either_way(&settings, directly, by_asking).await
        }
        outcome => Ok(outcome?),
    }
}
