//! Hosts that reach each other by one chosen connection protocol.

use amorphos::dev::Loopback;
use amorphos::testing::Network;
use amorphos::{Builder, Config, Host, HostName, Protocol};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Over {
    Memory,
    PhoenixChannel,
    HttpsJwt,
    HttpsToken,
    /// All three real ones, in the default order.
    #[allow(dead_code)]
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
}

impl Federation {
    pub(crate) fn new(over: Over) -> Self {
        let loopback = Loopback::new(["a.example", "b.example", "c.example"]).unwrap();
        Self {
            over,
            loopback,
            network: Network::new(),
            folder: TempDir::new().unwrap(),
        }
    }

    pub(crate) fn config(&self, host: &str) -> Config {
        let real = || self.loopback.config(host).unwrap();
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
