//! Compiles the Rust in the README and the manual, and runs what can be run.

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/delivery.md")]
struct Delivery;

#[cfg(doctest)]
#[doc = include_str!("../docs/statements.md")]
struct Statements;

#[cfg(doctest)]
#[doc = include_str!("../docs/files.md")]
struct Files;

#[cfg(doctest)]
#[doc = include_str!("../docs/feeds.md")]
struct Feeds;

#[cfg(doctest)]
#[doc = include_str!("../docs/streams.md")]
struct Streams;

#[cfg(doctest)]
#[doc = include_str!("../docs/describe.md")]
struct Describe;

#[cfg(doctest)]
#[doc = include_str!("../docs/handlers.md")]
struct Handlers;
