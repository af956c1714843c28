//! Tokens that may use only a part of the admin API. See `docs/tokens.md`.

pub(super) mod known;
pub(super) mod rights;
pub(super) mod routes;
pub(crate) mod table;
