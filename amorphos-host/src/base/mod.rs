//! Small parts that every other folder uses: errors, limits, ids, back-off, clocks, counters, tasks,
//! and notes between replicas. Nothing here knows that there is a host.

mod admission;
mod backoff;
pub(crate) mod clock;
mod counters;
mod error;
pub(crate) mod ids;
mod limits;
pub(crate) mod meter;
mod opaque;
mod refusal;
mod replicas;
mod start_error;
pub mod stats;
mod tasks;
pub mod telemetry;
mod topics;

pub(crate) use admission::Admission;
pub(crate) use backoff::Backoff;
pub(crate) use counters::{Counters, Timings};
pub use error::{Error, ErrorKind};
pub use limits::Limits;
pub(crate) use limits::MOST_KEYS;
pub(crate) use opaque::opaque_debug;
pub use refusal::Refusal;
#[cfg(feature = "nats")]
pub(crate) use replicas::Bus;
pub use replicas::Replicas;
pub use start_error::StartError;
pub(crate) use tasks::{Phase, Tasks};
pub use topics::Subscription;
