//! The allow and deny lists. A host always admits itself.

use amorphos_core::{HostList, HostName};
use parking_lot::RwLock;

use super::{Error, ErrorKind, Refusal};

/// Which hosts we federate with, in either direction.
pub(crate) struct Admission {
    us: HostName,
    lists: RwLock<(HostList, HostList)>,
}

impl Admission {
    pub(crate) fn new(us: HostName, allow: HostList, deny: HostList) -> Self {
        Self {
            us,
            lists: RwLock::new((allow, deny)),
        }
    }

    pub(crate) fn replace(&self, allow: HostList, deny: HostList) {
        *self.lists.write() = (allow, deny);
    }

    pub(crate) fn admits(&self, host: &HostName) -> bool {
        let (allow, deny) = &*self.lists.read();
        (allow.contains(host) && !deny.contains(host)) || *host == self.us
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
        let message = format!("this host's allow and deny lists rule out {host}");
        Err(Error::new(ErrorKind::NotAllowed, message)
            .with_advice("change `allow` or `deny` under [federation]"))
    }
}
