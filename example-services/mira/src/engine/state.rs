//! What every handler of the engine is given. Inside it a name of this host has no `@`; every name
//! that leaves has one.

use std::sync::Arc;

use amorphos::{Context, Failure};
use amorphos_bridge::{Accounts, Options, Session, Sessions};

use super::utility_list::Utilities;
use crate::service::{Name, PROTOCOL, no_session};

pub(super) type Cx = Context<Engine>;

/// What the engine needs of the settings.
pub(crate) struct Config {
    pub(crate) options: Options,
    pub(crate) takes_registrations: bool,
    pub(crate) waiting_events: u32,
    pub(crate) groups_per_user: u32,
    pub(crate) members_per_group: u32,
    pub(crate) utilities: Utilities,
}

#[derive(Clone)]
pub(crate) struct Engine {
    pub(super) config: Arc<Config>,
    pub(super) accounts: Accounts,
    pub(super) sessions: Sessions,
}

impl Engine {
    pub(crate) fn new(config: Config, accounts: Accounts) -> Self {
        Self {
            sessions: Sessions::new(PROTOCOL, &config.options.limits),
            config: Arc::new(config),
            accounts,
        }
    }
}

/// A user of this host.
#[derive(Clone)]
pub(super) struct Local {
    pub(super) id: i64,
    pub(super) name: Name,
}

impl Local {
    /// A guest's session is left over from when this host had an upstream.
    pub(super) fn of(session: &Session) -> Result<Self, Failure> {
        Ok(Self {
            id: session.account().ok_or_else(no_session)?,
            name: session.user().parse()?,
        })
    }
}

/// `name` without its host, if that is this one.
pub(super) fn seen(cx: &Cx, name: &Name) -> Name {
    name.seen_from(cx.host().name())
}

/// `name` as it is passed to another host.
pub(super) fn full(cx: &Cx, name: &Name) -> Name {
    name.in_full(cx.host().name())
}
