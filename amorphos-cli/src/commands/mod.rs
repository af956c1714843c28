//! The command line. See `docs/cli.md`.

mod arguments;
mod attention;
mod backup;
mod block_list;
mod blocks;
mod call;
mod configuration;
mod describe;
mod either_way;
mod feeds;
mod files;
mod info;
mod init;
mod inspect;
mod keys;
mod move_to_postgres;
mod outbox;
mod payload;
mod peers;
mod restore;
mod send;
mod serve;
mod statements;
mod stream;
mod tokens;
mod trace;
mod user;

use std::io::Write;

use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime;

use crate::outcome::Outcome;
use crate::version;
use arguments::ConfigFile;

/// Runs an Amorphos host, and talks to other hosts through it.
#[derive(Parser)]
#[command(name = "amorphos", bin_name = "amorphos", version = version::DESCRIPTION.as_str())]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start three hosts on this machine, and show them federating
    Demo(crate::demo::Demo),
    /// Write a commented configuration, with certificates for a loopback name
    Init(init::Init),
    /// Run the host
    Serve(ConfigFile),
    /// Find the mistakes that `serve` would refuse, without starting anything
    Check(ConfigFile),
    /// Have the running host read its configuration again, and print what changed
    Reload(ConfigFile),
    /// Print the host information, to publish as a file under the host's name
    Info(ConfigFile),
    /// Check a host step by step, and say how to mend what fails
    Inspect(inspect::Inspect),
    /// Show the actions that a host lets this one call, with their schemas
    Describe(describe::Describe),
    /// Make a request through the running host, and print the answer's payload
    Call(call::Call),
    /// Read a streaming action, and print each item as a JSON line
    Stream(call::Call),
    /// Store a request, to be sent until it is answered, and print its id
    Send(send::Send),
    /// See and change the messages that were sent durably
    #[command(subcommand)]
    Outbox(outbox::Outbox),
    /// Tell the way of a message that this host sent or received
    Trace(trace::Trace),
    #[command(flatten)]
    Feeds(feeds::Feeds),
    /// Put files for other hosts to read, and fetch theirs
    #[command(subcommand)]
    Files(files::Files),
    /// List what needs attention, with the cause and what to do
    Attention(attention::Attention),
    #[command(flatten)]
    Statements(statements::Statements),
    /// List the other hosts, with their health and backlog
    Peers(peers::Peers),
    #[command(flatten)]
    Blocks(blocks::Blocks),
    /// Manage the bridges' accounts, whether or not the host is running
    #[command(subcommand)]
    User(user::User),
    /// Manage tokens that let a program use only a part of the admin API
    #[command(subcommand)]
    Tokens(tokens::Tokens),
    /// Manage the keys that prove this host's name
    #[command(subcommand)]
    Keys(keys::Keys),
    /// Copy the SQLite database to a new file, whether or not the host is running
    Backup(backup::Backup),
    /// Put a backup in place of a stopped host's SQLite database
    Restore(restore::Restore),
    /// Copy a stopped SQLite host, whole, into an empty PostgreSQL database
    MoveToPostgres(move_to_postgres::MoveToPostgres),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// Only a running host has use for more than one thread.
    pub(crate) fn runtime(&self) -> runtime::Builder {
        match self {
            Self::Demo(_) | Self::Serve(_) => runtime::Builder::new_multi_thread(),
            _ => runtime::Builder::new_current_thread(),
        }
    }

    pub(crate) async fn run(self) -> Outcome {
        match self {
            Self::Demo(demo) => demo.run().await,
            Self::Init(init) => init.run(),
            Self::Serve(file) => serve::run(&file).await,
            Self::Check(file) => configuration::check(&file).await,
            Self::Reload(file) => configuration::reload(&file).await,
            Self::Info(file) => info::run(&file).await,
            Self::Inspect(inspect) => inspect.run().await,
            Self::Describe(describe) => describe.run().await,
            Self::Feeds(feeds) => feeds.run().await,
            Self::Files(files) => files.run().await,
            Self::Statements(statements) => statements.run().await,
            Self::Call(call) => call.run().await,
            Self::Stream(call) => stream::run(call).await,
            Self::Send(send) => send.run().await,
            Self::Outbox(outbox) => outbox.run().await,
            Self::Trace(trace) => trace.run().await,
            Self::Blocks(blocks) => blocks.run().await,
            Self::Attention(attention) => attention.run().await,
            Self::Peers(peers) => peers.run().await,
            Self::User(user) => user.run().await,
            Self::Tokens(tokens) => tokens.run().await,
            Self::Keys(keys) => keys.run().await,
            Self::Backup(backup) => backup.run().await,
            Self::Restore(restore) => restore.run().await,
            Self::MoveToPostgres(moving) => moving.run().await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "amorphos", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}
