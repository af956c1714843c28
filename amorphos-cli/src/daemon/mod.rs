//! A host as the configuration describes it, with its services and its admin listener. A start that
//! fails leaves nothing running.

mod bridges;
mod feeds;
mod forward;
mod guards;
pub(crate) mod logging;

use amorphos::store::Store;
use amorphos::{Builder, Config, Host, HostInfo};
use amorphos_programs::Programs;

use crate::admin;
use crate::config::Settings;
use crate::outcome::Outcome;
use bridges::{Bridges, Prepared};
use guards::Guards;

pub(crate) struct Daemon {
    pub(crate) host: Host,
    pub(crate) admin: admin::Server,
    pub(crate) bridges: Bridges,
    store: Store,
    guards: Guards,
    programs: Programs,
}

impl Daemon {
    pub(crate) async fn start(settings: &Settings) -> Outcome<Self> {
        Self::start_with(settings, |builder| builder).await
    }

    /// Lets `adjust` add to the host before it starts.
    pub(crate) async fn start_with(
        settings: &Settings,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Outcome<Self> {
        // First, so that a second process hears that the folder is in use, and not about a port.
        let store = open_store(settings).await?;
        let start = async {
            let listener = admin::Listener::open(settings)?;
            let (config, guards) = (settings.host().store(store.clone()), Guards::default());
            let (builder, prepared, programs) = with_services(config, settings, &guards)?;
            let host = adjust(builder).start().await?;
            let launch = async {
                feeds::store_follows(&host, &settings.feeds.followed).await?;
                prepared.launch(&host).await
            };
            match launch.await {
                Ok(bridges) => Ok(Self {
                    // It answers last, so that a host that is ready has all its ports.
                    admin: listener.serve(&host, settings),
                    host,
                    bridges,
                    store: store.clone(),
                    guards,
                    programs,
                }),
                Err(error) => {
                    host.abort().await;
                    Err(error)
                }
            }
        };
        let started = start.await;
        if started.is_err() {
            store.close().await;
        }
        started
    }

    /// Takes up the allow and deny lists of `settings`, and nothing else.
    pub(crate) fn set_lists(&self, settings: &Settings) {
        let federation = &settings.federation;
        self.host
            .set_lists(federation.allow.clone(), federation.deny.clone());
        self.guards.replace(&settings.allowed);
        self.bridges.set_lists(&settings.services.bridges);
    }

    /// Our own calls and those of native clients end first, since their answers need the links.
    pub(crate) async fn stop(self) {
        tokio::join!(
            self.bridges.drain(),
            self.admin.drain(),
            self.programs.drain()
        );
        self.host.shutdown().await;
        self.admin.close().await;
        self.store.close().await;
    }
}

pub(crate) async fn open_store(settings: &Settings) -> Outcome<Store> {
    Ok(match (&settings.postgres, settings.postgres_connections) {
        (Some(url), Some(most)) => Store::postgres_with_connections(url, most).await?,
        (Some(url), None) => Store::postgres(url).await?,
        (None, _) => Store::sqlite(&settings.data_dir).await?,
    })
}

/// The host information of a stopped host on SQLite. Its keys are in a file, so an empty store
/// stands in for its own, and nothing that waits there is sent.
pub(crate) async fn describe(settings: &Settings) -> Outcome<HostInfo> {
    let config = settings.identity().store(Store::temporary().await?);
    let (builder, ..) = with_services(config, settings, &Guards::default())?;
    let host = builder.start().await?;
    let info = host.info();
    host.abort().await;
    Ok(info)
}

fn with_services(
    config: Config,
    settings: &Settings,
    guards: &Guards,
) -> Outcome<(Builder, Prepared, Programs)> {
    guards.replace(&settings.allowed);
    // The protocol that every daemon has also carries the handler for its follows.
    let status = feeds::with_posting(amorphos_status::protocol(), settings);
    let mut builder = amorphos::builder(config).protocol(status);
    if settings.services.example {
        builder =
            builder.protocol(amorphos_example::protocol().guard(guards.of_service("example")));
    }
    let mut programs = Programs::new(&settings.limits, &settings.federation.trusted);
    let mut configured = forward::protocols(&settings.services.forwarded, &mut programs, guards)?;
    feeds::declare(settings, guards, &mut configured);
    let builder = configured.into_values().fold(builder, Builder::protocol);
    let (builder, prepared) = bridges::register(builder, &settings.services.bridges);
    Ok((builder, prepared, programs))
}
