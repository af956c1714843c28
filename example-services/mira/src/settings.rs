//! The table `[mira]`, and how the parts are put together from it. No other module reads it.

use amorphos::Protocol;
use amorphos_bridge::{Accounts, Bridge, Launcher, PushQueues, Upstream};
use serde::Deserialize;

use crate::engine::{self, Engine, Utilities};
use crate::limits::LONGEST_LIST;
use crate::upstream::Proxy;
use crate::{Utility, backend, listener, service};

/// Who may make an account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Registration {
    /// Anyone who can reach the listener or the service.
    Open,
    /// Only the operator.
    #[default]
    Closed,
}

amorphos_bridge::settings! {
    /// The table `[mira]`. Start it through [`Bridge`].
    pub struct Settings {
        registration: Registration = Registration::Closed,
        waiting_events: u32 = 10_000,
        groups_per_user: u32 = 100,
        members_per_group: u32 = 500,
        #[serde(skip)]
        utilities: Utilities = Utilities::default(),
    }
}

impl Settings {
    /// Whether `NU` makes accounts. The default is that it does not.
    pub fn registration(mut self, registration: Registration) -> Self {
        self.registration = registration;
        self
    }

    /// How many unread events are kept for a user, and how many of a user's messages may wait for
    /// other hosts. The default is 10,000.
    pub fn waiting_events(mut self, most: u32) -> Self {
        self.waiting_events = most;
        self
    }

    /// How many groups a user may be in, and how many a user may create: up to 1,000, and 100 by
    /// default.
    pub fn groups_per_user(mut self, most: u32) -> Self {
        self.groups_per_user = most;
        self
    }

    /// How many members a group may have, and how many open invitations: up to 1,000, and 500 by
    /// default.
    pub fn members_per_group(mut self, most: u32) -> Self {
        self.members_per_group = most;
        self
    }

    /// Gives every group of the built-in engine another utility, beside `Files`.
    pub fn utility(mut self, utility: impl Utility) -> Self {
        self.utilities.add(utility);
        self
    }

    fn for_engine(&self) -> engine::Config {
        engine::Config {
            options: self.options.clone(),
            takes_registrations: self.registration == Registration::Open,
            waiting_events: self.waiting_events,
            groups_per_user: self.groups_per_user,
            members_per_group: self.members_per_group,
            utilities: self.utilities.clone(),
        }
    }

    fn check(&self) -> Result<(), String> {
        let amounts = [
            ("waiting-events", self.waiting_events, u32::MAX),
            ("groups-per-user", self.groups_per_user, LONGEST_LIST),
            ("members-per-group", self.members_per_group, LONGEST_LIST),
        ];
        for (key, amount, most) in amounts {
            if !(1..=most).contains(&amount) {
                return Err(format!("{key} must be from 1 to {most}, not {amount}"));
            }
        }
        self.utilities.check()
    }
}

impl Bridge for Settings {
    fn name(&self) -> &'static str {
        service::PROTOCOL
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let clients = PushQueues::new(self.name(), &self.options.limits);
        let protocol = self.caller().schema(amorphos_bridge::SCHEMA);
        let protocol = protocol.service(listener::wakeups(&self.options, &clients));
        let proxy = Upstream::new(&self.options).map(|server| Proxy::new(server, &self.options));
        let protocol = match &proxy {
            Some(proxy) => backend::offer(protocol, &self.options, proxy),
            None => Engine::new(self.for_engine(), self.accounts()).offer(protocol),
        };
        let (settings, checked) = (self.clone(), self.check());
        let launcher = Launcher::new(self.name(), &self.options, |listeners| async move {
            let host = listeners.host();
            match proxy {
                Some(proxy) => proxy.start(host),
                None => host.spawn(engine::run_upkeep(host.clone())),
            }
            listener::start(&listeners, &settings.options, clients)
        });
        (protocol, launcher.checked_by(move |_| checked.clone()))
    }

    fn caller(&self) -> Protocol {
        service::protocol()
    }

    fn accounts(&self) -> Accounts {
        Accounts::new(self.name()).name_rule(engine::check_user_name)
    }
}
