//! Who can reach whom on a simulated network. Every change wakes the links, so that a cut one ends.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::watch;

use super::Faults;
use crate::HostName;
use crate::connection::{Gateway, Refusal};
use crate::store::Store;

pub(super) struct Wires {
    pub(super) state: Mutex<State>,
    pub(super) changed: watch::Sender<()>,
}

pub(super) type Pair = (HostName, HostName);

pub(super) struct State {
    /// Every host that has been started, with its gateway while it runs.
    pub(super) hosts: HashMap<HostName, Option<Gateway>>,
    pub(super) stores: HashMap<HostName, Store>,
    /// Has a folder for the files of each host.
    pub(super) files: Option<TempDir>,
    pub(super) cuts: HashSet<Pair>,
    pub(super) faults: HashMap<Pair, Faults>,
    pub(super) random: fastrand::Rng,
}

impl Wires {
    pub(super) fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.send_replace(());
    }

    pub(super) async fn deliver(
        &self,
        from: &HostName,
        to: &HostName,
        packet: &str,
    ) -> Result<(), Refusal> {
        let gateway = self
            .reach(Some(from), to)
            .map_err(|error| Refusal::unavailable(error.to_string()))?;
        gateway.receive(&gateway.vouch(from.clone())?, packet).await
    }

    pub(super) fn reach(
        &self,
        from: Option<&HostName>,
        to: &HostName,
    ) -> Result<Gateway, crate::Error> {
        use crate::{Error, ErrorKind};
        let state = self.state.lock();
        match state.hosts.get(to) {
            None => Err(Error::new(
                ErrorKind::NoSuchHost,
                format!("{to} is not on this network"),
            )),
            Some(None) => Err(Error::new(ErrorKind::Unreachable, format!("{to} is down"))),
            Some(_)
                if from.is_some_and(|from| state.cuts.contains(&(from.clone(), to.clone()))) =>
            {
                Err(Error::new(
                    ErrorKind::Unreachable,
                    format!("the link to {to} is cut"),
                ))
            }
            Some(Some(gateway)) => Ok(gateway.clone()),
        }
    }
}
