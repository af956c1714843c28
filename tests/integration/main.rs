//! Integration tests, a module per topic.

mod abuse;
mod bridge;
mod cli;
mod cluster;
mod console;
mod delivery;
mod exon;
mod federation;
mod formats;
mod layers;
mod manual;
mod mira;
mod sabc;
mod store;
mod support;
mod wire;
mod yamtp;
