//! `amorphos user`. It does the same whether or not the host is running.

use std::io::{self, IsTerminal};

use super::arguments::ConfigFile;
use super::either_way::either_way;
use crate::admin::accounts::{self, BridgeAccounts, NewUser, Users};
use crate::config::{BRIDGES, Settings};
use crate::outcome::Outcome;
use crate::output::{Listing, printable, say};
use crate::stderr::note;
use crate::text::Lines;

const LINE_BYTES: usize = 4096;

#[derive(clap::Subcommand)]
pub(crate) enum User {
    /// Make an account
    Add(Credentials),
    /// Give an account a new password, and end its sessions
    Passwd(Credentials),
    /// Remove an account, and end its sessions
    Remove(Account),
    /// List the accounts
    List {
        /// Only this bridge's
        #[arg(value_parser = BRIDGES)]
        protocol: Option<String>,
        /// Print JSON lines
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
}

#[derive(clap::Args)]
pub(crate) struct Account {
    /// The bridge that the account belongs to
    #[arg(value_parser = BRIDGES)]
    protocol: String,
    /// The user's name
    name: String,
    #[command(flatten)]
    config: ConfigFile,
}

#[derive(clap::Args)]
pub(crate) struct Credentials {
    #[command(flatten)]
    account: Account,
    /// Read the password, one line, from standard input
    #[arg(long, required = true)]
    password_stdin: bool,
}

impl User {
    pub(super) async fn run(self) -> Outcome {
        match self {
            Self::Add(given) => given.account.add().await,
            Self::Passwd(given) => given.account.set_password().await,
            Self::Remove(account) => account.remove().await,
            Self::List {
                protocol,
                json,
                config,
            } => list(&config.load()?, protocol.as_deref(), json).await,
        }
    }
}

impl Account {
    fn with_password(self) -> Outcome<NewUser> {
        let password =
            password().map_err(|problem| format!("cannot read the password: {problem}"))?;
        Ok(NewUser {
            protocol: self.protocol,
            name: self.name,
            password,
        })
    }

    async fn set_password(self) -> Outcome {
        let (settings, user) = (self.config.load()?, self.with_password()?);
        let changed = either_way(
            &settings,
            async |store| {
                BridgeAccounts::new(&settings)
                    .set_password(store, &user)
                    .await
            },
            async |client| client.post("/v1/users/passwd", &user).await,
        );
        let accounts::User { protocol, name } = changed.await?;
        Ok(say!(
            "changed the password of {} in {protocol}",
            printable(&name)
        )?)
    }

    async fn add(self) -> Outcome {
        let (settings, user) = (self.config.load()?, self.with_password()?);
        let added = either_way(
            &settings,
            async |store| BridgeAccounts::new(&settings).add(store, &user).await,
            async |client| client.post("/v1/users/add", &user).await,
        );
        let accounts::User { protocol, name } = added.await?;
        if let Some(warning) = unused(&settings, &protocol) {
            note!("warning: {warning}");
        }
        Ok(say!("added {} to {protocol}", printable(&name))?)
    }

    async fn remove(self) -> Outcome {
        let user = accounts::User {
            protocol: self.protocol,
            name: self.name,
        };
        let settings = self.config.load()?;
        either_way(
            &settings,
            async |store| BridgeAccounts::new(&settings).remove(store, &user).await,
            async |client| client.post("/v1/users/remove", &user).await,
        )
        .await?;
        Ok(say!(
            "removed {} from {}",
            printable(&user.name),
            user.protocol
        )?)
    }
}

async fn list(settings: &Settings, protocol: Option<&str>, json: bool) -> Outcome {
    let query = protocol.map_or(String::new(), |protocol| format!("?protocol={protocol}"));
    let found: Users = either_way(
        settings,
        async |store| BridgeAccounts::new(settings).list(store, protocol).await,
        async |client| client.get(&format!("/v1/users{query}")).await,
    )
    .await?;
    Listing::new(json, ["protocol", "name"]).print(&found.users, |user| {
        [user.protocol.clone(), user.name.clone()]
    })
}

fn password() -> Result<String, String> {
    let typed = io::stdin().is_terminal();
    if typed {
        crate::stderr::write(b"Password (shown as you type): ");
    }
    let mut lines =
        Lines::new(io::stdin().lock(), LINE_BYTES).map_err(|error| error.to_string())?;
    let password = lines.next().ok_or("standard input is empty")??;
    match !typed && lines.any(|line| line.as_deref() != Ok("")) {
        true => Err("standard input has more than one line".into()),
        false => Ok(password),
    }
}

/// Why this host's listener would not look at an account of `protocol`.
fn unused(settings: &Settings, protocol: &str) -> Option<String> {
    let mut bridges = settings.services.bridges.iter();
    let entry = bridges.find(|entry| entry.bridge.name() == protocol)?;
    if !entry.is_on {
        return Some(format!(
            "the account has no use until the table [{protocol}] switches the bridge on"
        ));
    }
    let options = entry.bridge.options();
    let home = options.home.as_ref().filter(|home| **home != settings.name);
    let other = home.or(options.upstream.as_ref())?;
    Some(format!(
        "this host's {protocol} clients log in with the accounts of {other}"
    ))
}
