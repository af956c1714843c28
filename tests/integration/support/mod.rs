//! What tests of several topics need.

pub(crate) mod balancer;
pub(crate) mod bridge;
pub(crate) mod daemon;
pub(crate) mod disk;
pub(crate) mod federation;
pub(crate) mod lab;
pub(crate) mod mock;
pub(crate) mod nats;
pub(crate) mod postgres;
pub(crate) mod relay;
pub(crate) mod schemas;
pub(crate) mod wait;
