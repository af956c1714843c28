//! HTTP to the admin listener, by the same rules as to a program.

pub(crate) use amorphos_programs::http_client::{cause, plain};
