//! Ready-made guards, for [`Protocol::guard`](crate::Protocol::guard) and
//! [`Service::guard`](crate::Service::guard). Any function of the same shape is a guard too.
//!
//! ```
//! # use amorphos_core::Failure;
//! # use amorphos_host::{Protocol, guard};
//! let private = Protocol::new("admin", "1.0.0").guard(guard::local_only());
//!
//! let terse = Protocol::new("notes", "1.0.0").guard(|request| match request.payload().as_str().len() {
//!     0..=1000 => Ok(()),
//!     _ => Err(Failure::too_large("a note has 1,000 bytes at most")),
//! });
//! ```

use amorphos_core::{Failure, HostList, Request};

/// Lets in this host itself and `hosts`.
pub fn allow(hosts: HostList) -> impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static {
    move |request| {
        let (sender, to) = (request.sender().host(), request.to());
        if sender == to.host() || hosts.contains(sender) {
            return Ok(());
        }
        let (protocol, service) = (to.protocol(), to.service());
        Err(Failure::forbidden(format!(
            "{} does not let {sender} use {protocol}/{service}",
            to.host()
        )))
    }
}

/// Lets in only this host itself.
pub fn local_only() -> impl Fn(&Request) -> Result<(), Failure> + Send + Sync + 'static {
    allow(HostList::none())
}
