//! Errors, limits, ids, back-off, clocks, counters and tasks. Nothing here knows that there is a host.

mod admission;
mod backoff;
pub(crate) mod clock;
mod counters;
mod error;
pub(crate) mod ids;
mod limits;
pub(crate) mod meter;
mod opaque;
mod rates;
mod refusal;
pub mod stats;
mod tasks;
pub mod telemetry;

pub(crate) use admission::Admission;
pub(crate) use backoff::Backoff;
pub(crate) use counters::{Counters, Timings};
pub use error::{Error, ErrorKind, StartError};
pub use limits::Limits;
pub(crate) use limits::MOST_KEYS;
pub(crate) use opaque::opaque_debug;
pub(crate) use rates::Rates;
pub use refusal::Refusal;
pub(crate) use tasks::{Phase, Tasks};
