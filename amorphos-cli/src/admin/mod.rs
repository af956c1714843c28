//! The admin API, both its ends. They share their types, so they cannot disagree about a field.
//! See `docs/admin-api.md`.

mod access;
pub(crate) mod accounts;
pub(crate) mod attention;
mod backlog;
mod backup;
pub(crate) mod blocks;
mod client;
mod console;
pub(crate) mod describe;
mod description;
mod extract;
pub(crate) mod feeds;
pub(crate) mod files;
mod health;
mod host;
pub(crate) mod inspect;
pub(crate) mod keys;
mod listener;
pub(crate) mod messages;
mod metrics;
pub(crate) mod outbox;
pub(crate) mod peers;
mod problem;
mod reload;
mod routes;
mod schema;
mod state;
pub(crate) mod statements;
pub(crate) mod streams;
pub(crate) mod tokens;
pub(crate) mod trace;
mod users;

pub(crate) use access::{TOKEN_FILE, read_token};
pub(crate) use client::Client;
pub(crate) use listener::{Listener, Server};
pub(crate) use problem::{KEY_CONFLICT, Problem};
pub(crate) use state::Reloads;
