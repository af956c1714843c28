//! What tests of several topics need.

pub(crate) mod bridge;
pub(crate) mod daemon;
pub(crate) mod federation;
pub(crate) mod lab;
pub(crate) mod postgres;
pub(crate) mod wait;
