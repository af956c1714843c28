//! Hosts that reach each other by one chosen connection protocol.

use std::net::SocketAddr;

use amorphos::dev::Loopback;
use amorphos::net::{AddressPolicy, Pem};
use amorphos::testing::Network;
use amorphos::{Builder, Config, Host, HostName, Protocol};
use parking_lot::Mutex;
use tempfile::TempDir;

const HOSTS: [&str; 3] = ["a.example", "b.example", "c.example"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Over {
    Memory,
    PhoenixChannel,
    HttpsJwt,
    HttpsToken,
    /// All three real ones, in the default order.
    Any,
}

pub(crate) fn name(text: &str) -> HostName {
    text.parse().unwrap()
}

/// `a.example`, `b.example` and `c.example`, each with a data folder that outlives its restarts.
pub(crate) struct Federation {
    over: Over,
    pub(crate) loopback: Loopback,
    network: Network,
    folder: TempDir,
    others: Mutex<Vec<(HostName, SocketAddr)>>,
}

impl Federation {
    pub(crate) fn new(over: Over) -> Self {
        let loopback = Loopback::new(HOSTS).unwrap();
        Self {
            over,
            loopback,
            network: Network::new(),
            folder: TempDir::new().unwrap(),
            others: Mutex::default(),
        }
    }

    /// Has hosts that are configured from now on find one more name at `address`.
    pub(crate) fn resolve(&self, host: &str, address: SocketAddr) {
        self.others.lock().push((name(host), address));
    }

    /// A host with a name of its own has a certificate, and no listener until it is given one.
    fn other(&self, host: &str) -> Config {
        let authority = self.loopback.authority();
        let issued = authority.issue(&name(host)).unwrap();
        let config = Config::new(name(host))
            .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
            .trust(Pem::text(authority.certificate()))
            .address_policy(AddressPolicy::loopback());
        HOSTS.iter().fold(config, |config, host| {
            config.resolve(name(host), self.loopback.address(host).unwrap())
        })
    }

    pub(crate) fn config(&self, host: &str) -> Config {
        let real = || {
            let config = if HOSTS.contains(&host) {
                self.loopback.config(host).unwrap()
            } else {
                self.other(host)
            };
            let others = self.others.lock().clone().into_iter();
            others.fold(config, |config, (host, address)| {
                config.resolve(host, address)
            })
        };
        let config = match self.over {
            Over::Memory => Config::new(name(host)),
            Over::PhoenixChannel => real().connections(["phoenix-channel"]),
            Over::HttpsJwt => real().connections(["https-jwt"]),
            Over::HttpsToken => real().connections(["https-token"]),
            Over::Any => real(),
        };
        config.data_dir(self.folder.path().join(host))
    }

    pub(crate) fn builder(&self, config: Config) -> Builder {
        match self.over {
            Over::Memory => self.network.builder(config),
            _ => amorphos::builder(config),
        }
    }

    pub(crate) async fn start(
        &self,
        host: &str,
        protocols: impl IntoIterator<Item = Protocol>,
    ) -> Host {
        self.start_with(self.config(host), protocols).await
    }

    pub(crate) async fn start_with(
        &self,
        config: Config,
        protocols: impl IntoIterator<Item = Protocol>,
    ) -> Host {
        protocols
            .into_iter()
            .fold(self.builder(config), Builder::protocol)
            .start()
            .await
            .unwrap()
    }
}
