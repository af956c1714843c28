//! `amorphos block`, `unblock` and `blocks`. Only the running host changes its blocks.

use amorphos::{HostName, HostPattern};

use super::arguments::ConfigFile;
use super::block_list::BlockList;
use crate::admin::Client;
use crate::admin::blocks::{self, BlocksChanged, NewBlock, NewBlocks, Unblocking};
use crate::outcome::Outcome;
use crate::output::{Listing, or_dash, printable, say};
use crate::stderr::note;

const LIST_BYTES: usize = 64 << 20;
/// Of names and reasons in one request, which keeps it under the admin API's bound.
const REQUEST_BYTES: usize = 256 << 10;
/// How many single rows of a list are named.
const MOST_REMARKS: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Blocks {
    /// Shut hosts out at once. Sends to them wait
    Block {
        /// A name, or a pattern like '*.example.org'. `-` reads one a line, or Mastodon's CSV
        #[arg(value_name = "HOST", required = true)]
        hosts: Vec<String>,
        /// Why, for your own records. In a list, it is for the lines that give none
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// End blocks, and send what waited
    Unblock {
        /// A name or pattern as `blocks` lists it. `-` reads a list, as for `block`
        #[arg(value_name = "HOST", required = true)]
        hosts: Vec<String>,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// List the blocks
    #[command(name = "blocks")]
    List {
        /// Print JSON lines
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
}

impl Blocks {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::Block {
                hosts,
                reason,
                config,
            } => {
                let settings = config.load()?;
                let (client, blocks) = (Client::new(&settings)?, read(&hosts)?);
                warn_of_reach(&blocks, &settings.name);
                block(&client, blocks, reason).await
            }
            Self::Unblock { hosts, config } => unblock(&config.client()?, read(&hosts)?).await,
            Self::List { json, config } => {
                let blocks = list(&config.client()?).await?;
                Listing::new(json, ["host", "since", "reason"]).print(&blocks, |block| {
                    [
                        block.host.clone(),
                        block.since.clone(),
                        or_dash(block.reason.as_ref()),
                    ]
                })
            }
        }
    }
}

fn read(hosts: &[String]) -> Outcome<Vec<NewBlock>> {
    let mut blocks = Vec::new();
    for host in hosts {
        if host != "-" {
            let host = host.trim().parse::<HostPattern>()?.to_string();
            blocks.push(NewBlock { host, reason: None });
            continue;
        }
        let text = crate::text::read(std::io::stdin().lock(), LIST_BYTES);
        let list = text
            .map_err(|(line, problem)| format!("line {line}: {problem}"))
            .and_then(|text| BlockList::read(&text));
        let list = list.map_err(|problem| format!("{problem}\nNothing was changed."))?;
        for (count, why) in [
            (list.milder, "a severity short of suspend"),
            (list.obscured, "stars in its name"),
        ] {
            if count > 0 {
                note!("left out {count}, each with {why}");
            }
        }
        for remark in list.remarks.iter().take(MOST_REMARKS) {
            note!("{}", printable(remark));
        }
        if list.remarks.len() > MOST_REMARKS {
            note!("and {} more like those", list.remarks.len() - MOST_REMARKS);
        }
        blocks.extend(list.blocks);
    }
    Ok(blocks)
}

/// Points out the blocks that are seldom meant.
fn warn_of_reach(blocks: &[NewBlock], own: &HostName) {
    for host in blocks
        .iter()
        .filter(|it| covers(&it.host, own))
        .map(|it| &it.host)
    {
        let reach = match host.as_str() {
            "*" => "shuts out every other host".into(),
            _ => format!("covers this host's own name, {own}"),
        };
        note!("warning: {host} {reach}; `amorphos unblock '{host}'` ends that block");
    }
}

fn covers(pattern: &str, name: &HostName) -> bool {
    pattern
        .parse::<HostPattern>()
        .is_ok_and(|it| it.covers(name))
}

/// Parts a long list into requests.
fn in_parts(blocks: &[NewBlock]) -> impl Iterator<Item = &[NewBlock]> {
    let mut rest = blocks;
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = rest.iter().take_while(|block| {
            bytes += block.host.len() + block.reason.as_ref().map_or(0, String::len) + 32;
            bytes <= REQUEST_BYTES
        });
        rest.split_off(..fitting.count().max(1))
    })
}

async fn list(client: &Client) -> Outcome<Vec<blocks::Block>> {
    Ok(client.get::<blocks::Blocks>("/v1/blocks").await?.blocks)
}

async fn block(client: &Client, mut blocks: Vec<NewBlock>, reason: Option<String>) -> Outcome {
    for block in blocks.iter_mut().filter(|block| block.reason.is_none()) {
        block.reason.clone_from(&reason);
    }
    let mut new = 0;
    for part in in_parts(&blocks) {
        let blocks = part.to_vec();
        let changed = client
            .post::<BlocksChanged>("/v1/blocks/add", &NewBlocks { blocks })
            .await;
        new += changed
            .map_err(|problem| format!("{problem}\n{new} were blocked before that."))?
            .count;
    }
    Ok(match blocks.len() as u64 - new {
        0 => say!("blocked {new}"),
        old => say!("blocked {new}; {old} had been already"),
    }?)
}

async fn unblock(client: &Client, blocks: Vec<NewBlock>) -> Outcome {
    let mut ended = 0;
    for part in in_parts(&blocks) {
        let hosts = part.iter().map(|block| block.host.clone()).collect();
        ended += client
            .post::<BlocksChanged>("/v1/blocks/remove", &Unblocking { hosts })
            .await?
            .count;
    }
    let mut still = String::new();
    if let [only] = &blocks[..]
        && let Ok(name) = only.host.parse::<HostName>()
    {
        let covers = |block: &blocks::Block| covers(&block.host, &name);
        if let Some(other) = list(client).await?.into_iter().find(covers) {
            still = format!("{name} is still blocked by {}", other.host);
        }
    }
    match (ended, &*still) {
        (0, "") => return Err("there is no such block; `amorphos blocks` lists them".into()),
        (0, _) => return Err(format!("{still}; only a whole pattern can be unblocked").into()),
        (_, "") => {}
        _ => note!("{still}"),
    }
    Ok(say!("unblocked {ended}")?)
}
