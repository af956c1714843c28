//! Checks, shows, exports and compares JSON Schemas for the amorphos daemon.
//!
//! Other tools write schemas in five drafts, with several ways to refer to a type. Each schema is
//! first brought to one form, in `schema.rs`, and all four jobs work on that form alone. So what is
//! shown, exported and compared is what requests are held to.
//!
//! | job | entry |
//! | --- | --- |
//! | Hold a payload to a schema | [`Checker`] |
//! | Show a description to a person | [`readable()`] |
//! | Export it for a generator of clients | [`openapi()`] |
//! | Find what a new version breaks | [`compare`] |
//!
//! A description is another host's text, and so is a payload. The work that either causes is
//! bounded, and nothing that a schema refers to is fetched.

mod budget;
mod checker;
mod compatibility;
mod keywords;
mod narrowing;
mod openapi;
mod pattern;
mod readable;
mod rules;
mod sameness;
mod schema;
mod shape;

pub use checker::Checker;
pub use compatibility::{Changes, compare};
pub use openapi::openapi;
pub use readable::readable;
