//! What tests of several topics need.

pub(crate) mod postgres;
