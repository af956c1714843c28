//! The allow and deny lists, and the blocks. A host always admits itself.

use amorphos_core::{HostList, HostName};
use parking_lot::RwLock;

use super::{Error, ErrorKind, Refusal};

/// Which hosts we federate with, in either direction.
pub(crate) struct Admission {
    us: HostName,
    lists: RwLock<Lists>,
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
        }
    }

    pub(crate) fn replace(&self, allow: HostList, deny: HostList) {
        let mut lists = self.lists.write();
        (lists.allow, lists.deny) = (allow, deny);
    }

    /// Gives the list that it replaces.
    pub(crate) fn replace_blocked(&self, blocked: HostList) -> HostList {
        std::mem::replace(&mut self.lists.write().blocked, blocked)
    }

    pub(crate) fn admits(&self, host: &HostName) -> bool {
        let lists = self.lists.read();
        (lists.allows(host) && !lists.blocked.contains(host)) || *host == self.us
    }

    /// For what comes in from `host`.
    pub(crate) fn refuse_if_ruled_out(&self, host: &HostName) -> Result<(), Refusal> {
        let refusal = || Refusal::forbidden(format!("{} does not federate with {host}", self.us));
        self.admits(host).then_some(()).ok_or_else(refusal)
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
