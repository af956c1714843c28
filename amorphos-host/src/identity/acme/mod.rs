//! The host's certificate, ordered from an authority by ACME. Everything about it is in the database,
//! so replicas share it, and a restart neither orders again nor forgets to wait.

mod client;
mod order;
mod records;
mod renewer;
mod schedule;

pub(crate) use client::Client;
pub(crate) use renewer::Renewer;
