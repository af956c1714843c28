//! The bridges of a running host. They listen only once the host has started.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use amorphos::{Builder, Host, StartError};
use amorphos_bridge::{Launcher, Listeners, LiveAllow};
use futures_util::future::join_all;

use crate::config::{Bridged, Settings};
use crate::outcome::Outcome;

/// The bridges that are switched on, before their host has started.
pub(super) struct Prepared(Vec<(&'static str, Launcher, LiveAllow)>);

pub(crate) struct Bridges(BTreeMap<&'static str, (Listeners, LiveAllow)>);

/// A bridge that is off is registered too, since that keeps its passwords out of the outbox.
pub(super) fn register(mut builder: Builder, all: &[Bridged]) -> (Builder, Prepared) {
    let mut prepared = Vec::new();
    for Bridged {
        bridge,
        is_on,
        allow,
    } in all
    {
        builder = builder.protocol(match is_on {
            true => {
                let (protocol, launcher) = bridge.prepare();
                prepared.push((bridge.name(), launcher, allow.clone()));
                protocol
            }
            false => bridge.caller(),
        });
    }
    (builder, Prepared(prepared))
}

impl Prepared {
    pub(super) fn check(&self, settings: &Settings) -> Result<(), StartError> {
        let mut launchers = self.0.iter().map(|(_, launcher, _)| launcher);
        launchers.try_for_each(|it| it.check(&settings.limits, settings.has_certificate()))
    }

    /// Where they will listen, each with its table's heading.
    pub(super) fn addresses(&self) -> impl Iterator<Item = (String, SocketAddr)> {
        self.0.iter().flat_map(|(name, launcher, _)| {
            let addresses = launcher.addresses().iter();
            addresses.map(move |address| (format!("[{name}]"), *address))
        })
    }

    pub(super) async fn launch(self, host: &Host) -> Outcome<Bridges> {
        let mut running = BTreeMap::new();
        for (name, launcher, allow) in self.0 {
            let listeners = launcher.launch(host).await.map_err(|error| match error {
                StartError::Listen { .. } => format!("[{name}] {error}"),
                _ => error.to_string(),
            })?;
            running.insert(name, (listeners, allow));
        }
        Ok(Bridges(running))
    }
}

impl Bridges {
    /// Where the bridge `name` first listens.
    pub(crate) fn address(&self, name: &str) -> Option<SocketAddr> {
        self.0.get(name)?.0.addresses().first().copied()
    }

    /// A bridge whose table is gone has an empty list.
    pub(super) fn set_lists(&self, all: &[Bridged]) {
        for Bridged { bridge, .. } in all {
            if let Some((_, allow)) = self.0.get(bridge.name()) {
                allow.set(bridge.options().allow.clone());
            }
        }
    }

    pub(super) async fn drain(&self) {
        join_all(self.0.values().map(|(listeners, _)| listeners.drain())).await;
    }
}
