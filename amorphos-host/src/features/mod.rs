//! The features. Each is one folder with all of its parts: tables, wire types, handlers, tasks, and
//! its methods of `Host`, `Context`, `Protocol` and `Config`. It joins a host through its function
//! `install`, which `host/features.rs` calls.
//!
//! A feature may use another only if its line here says that it `needs` it, or needs one that does.
//! The layer test checks that, and `.ci/without-features` builds the host without each.

pub(crate) mod abuse; // needs: outbox
#[cfg(feature = "acme")]
pub(crate) mod acme;
pub mod cluster;
pub mod describe; // needs: feeds, streams
pub(crate) mod durable;
pub mod feeds; // needs: durable
pub mod files;
pub mod inspect;
pub mod outbox; // needs: durable
pub mod statements;
pub mod streams;
pub mod trace; // needs: outbox

pub use abuse::blocks;
pub use feeds::{Event, Feed};
pub use outbox::Retransmission;
