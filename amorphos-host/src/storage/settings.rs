//! Which database a host uses.

use amorphos_core::HostName;
use amorphos_store::Store;

use crate::config::Config;

pub(super) const POSTGRES_CONNECTIONS: u32 = 16;

#[derive(Clone, Default)]
pub(super) struct Database {
    pub(super) place: Place,
    pub(super) connections: Option<u32>,
    pub(super) renamed_from: Option<HostName>,
}

#[derive(Clone, Default)]
pub(super) enum Place {
    #[default]
    InDataDir,
    Postgres(String),
    Given(Store),
}

impl Config {
    fn database(&mut self) -> &mut Database {
        self.settings.get_or_insert_default()
    }

    /// Keeps everything, keys included, in the PostgreSQL database at `url`. Needs the cargo
    /// feature `postgres`.
    #[must_use]
    pub fn postgres(mut self, url: impl Into<String>) -> Self {
        self.database().place = Place::Postgres(url.into());
        self
    }

    /// Opens at most this many connections to PostgreSQL, in place of 16. Work waits for one.
    #[must_use]
    pub fn postgres_connections(mut self, most: u32) -> Self {
        self.database().connections = Some(most);
        self
    }

    /// Uses a store that is open already. The host leaves it open when it stops.
    #[must_use]
    pub fn store(mut self, store: Store) -> Self {
        self.database().place = Place::Given(store);
        self
    }

    /// Takes over the data of the host called `old`, which is otherwise refused. Other hosts know a
    /// duplicate by its sender's name, so sends that have been tried under the old one become dead
    /// letters: let the outbox drain first.
    #[must_use]
    pub fn renamed_from(mut self, old: HostName) -> Self {
        self.database().renamed_from = Some(old);
        self
    }
}
