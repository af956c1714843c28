//! Lists the features, starts them and stops them. No other folder imports this one.

mod builder;
mod engine;
mod features;
mod replacing;
mod stopping;

pub use builder::Builder;
