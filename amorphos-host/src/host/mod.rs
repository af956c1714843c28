//! Builds the parts, routes what comes in, inspects and stops. No other folder imports this one.

#[cfg(feature = "acme")]
mod acme;
mod builder;
mod config;
mod inbound;
mod inspect;
mod moving;
mod running;
mod stopping;
mod wiring;

pub use builder::Builder;
pub use config::Config;
pub use moving::move_to_postgres;
