//! One host as several replicas: notes from one replica to another. See `docs/cluster.md`.
//!
//! Code written against [`Replicas`] works unchanged on a lone host, which is its own only replica.

#[cfg_attr(not(feature = "nats"), path = "no_nats.rs")]
mod nats;
mod replicas;
mod settings;
mod topics;

pub use bytes::Bytes;
pub use replicas::Replicas;
pub use settings::Nats;
pub use topics::Subscription;
