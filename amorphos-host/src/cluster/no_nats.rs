//! Stands where the NATS client would, in a build without it.

use amorphos_core::HostName;
use bytes::Bytes;

use super::Nats;
use super::topics::Topics;
use crate::base::Tasks;

/// Never exists.
pub(super) enum Bus {}

impl Bus {
    pub(super) async fn connect(
        _: &HostName,
        _: &str,
        _: &Nats,
        _: Option<&amorphos_store::Store>,
        _: &Topics,
        _: &Tasks,
    ) -> Result<Self, String> {
        Err("this program was built without NATS: turn on the cargo feature `nats`".into())
    }

    pub(super) fn trouble(&self) -> Option<String> {
        match *self {}
    }

    pub(super) async fn publish(&self, _: Option<&str>, _: &str, _: Bytes) -> Result<(), String> {
        match *self {}
    }

    pub(super) async fn close(&self) {}
}
