//! The allow and deny lists, and the blocks. A host always admits itself.

use std::collections::BTreeMap;

use amorphos_core::{HostList, HostName};
use parking_lot::{Mutex, RwLock};

use super::{Error, ErrorKind, Refusal};

/// A host is refused by the name that it claims, so a stranger can make up any number of them.
const MOST_COUNTED: usize = 1000;

/// Which hosts we federate with, in either direction.
pub(crate) struct Admission {
    us: HostName,
    lists: RwLock<Lists>,
    /// How often each host that is blocked now has been turned away.
    pub(crate) refusals: Mutex<BTreeMap<HostName, u64>>,
}

struct Lists {
    allow: HostList,
    deny: HostList,
    blocked: HostList,
}

impl Lists {
    fn allows(&self, host: &HostName) -> bool {
        self.allow.contains(host) && !self.deny.contains(host)
    }
}

impl Admission {
    pub(crate) fn new(us: HostName, allow: HostList, deny: HostList) -> Self {
        let blocked = HostList::none();
        Self {
            us,
            lists: RwLock::new(Lists {
                allow,
                deny,
                blocked,
            }),
            refusals: Mutex::default(),
        }
    }

    pub(crate) fn replace(&self, allow: HostList, deny: HostList) {
        let mut lists = self.lists.write();
        (lists.allow, lists.deny) = (allow, deny);
    }

    pub(crate) fn change_blocked<T>(&self, change: impl FnOnce(&mut HostList) -> T) -> T {
        let outcome = change(&mut self.lists.write().blocked);
        self.refusals.lock().retain(|host, _| self.is_blocked(host));
        outcome
    }

    pub(crate) fn is_blocked(&self, host: &HostName) -> bool {
        self.lists.read().blocked.contains(host) && *host != self.us
    }

    pub(crate) fn admits(&self, host: &HostName) -> bool {
        let lists = self.lists.read();
        (lists.allows(host) && !lists.blocked.contains(host)) || *host == self.us
    }

    /// For what comes in from `host`.
    pub(crate) fn refuse_if_ruled_out(&self, host: &HostName) -> Result<(), Refusal> {
        if self.admits(host) {
            return Ok(());
        }
        let mut refusals = self.refusals.lock();
        if self.is_blocked(host) && (refusals.len() < MOST_COUNTED || refusals.contains_key(host)) {
            *refusals.entry(host.clone()).or_default() += 1;
        }
        let reason = format!("{} does not federate with {host}", self.us);
        Err(Refusal::forbidden(reason))
    }

    /// For what goes out to `host`.
    pub(crate) fn check(&self, host: &HostName) -> Result<(), Error> {
        if self.admits(host) {
            return Ok(());
        }
        self.check_lists(host)?;
        Err(Error::new(
            ErrorKind::NotAllowed,
            format!("this host has blocked {host}"),
        )
        .with_advice("see `amorphos blocks`, and `amorphos unblock`"))
    }

    /// For what may wait for a block to end.
    pub(crate) fn check_lists(&self, host: &HostName) -> Result<(), Error> {
        if self.lists.read().allows(host) || *host == self.us {
            return Ok(());
        }
        let message = format!("this host's allow and deny lists rule out {host}");
        Err(Error::new(ErrorKind::NotAllowed, message)
            .with_advice("change `allow` or `deny` under [federation]"))
    }
}
