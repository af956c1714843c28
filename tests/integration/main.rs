//! Integration tests, a module per topic.

mod abuse;
mod acme;
mod bridge;
mod cli;
mod cluster;
mod console;
mod delivery;
mod describe;
mod exon;
mod federation;
mod feeds;
mod files;
mod formats;
mod handlers;
mod layers;
mod manual;
mod mira;
mod sabc;
mod statements;
mod store;
mod streams;
mod support;
mod wire;
mod yamtp;
