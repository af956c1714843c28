//! A host as the configuration describes it, with its services and its admin listener. A start that
//! fails leaves nothing running.

mod bridges;
mod feeds;
mod forward;
mod guards;
pub(crate) mod logging;

use amorphos::store::Store;
use amorphos::{Builder, Config, Host, HostInfo};

use crate::admin;
use crate::config::Settings;
use crate::outcome::Outcome;
use bridges::{Bridges, Prepared};
use feeds::FeedLists;
use forward::Programs;
use guards::Guards;

pub(crate) struct Daemon {
    pub(crate) host: Host,
    pub(crate) admin: admin::Server,
    pub(crate) bridges: Bridges,
    store: Store,
    guards: Guards,
    feed_lists: FeedLists,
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
        let guards = Guards::new(&settings.services.allow);
        let (feed_lists, mut programs) = (FeedLists::default(), Programs::default());
        let start = async {
            let listener = admin::Listener::open(settings)?;
            let config = settings.host().store(store.clone());
            let (builder, prepared) =
                with_services(config, settings, &guards, &feed_lists, &mut programs)?;
            let host = adjust(builder).start().await?;
            // The admin listener comes last, so that a host that is ready has all its ports.
            let launched = match feeds::store_follows(&host, &settings.feeds.followed).await {
                Ok(()) => prepared.launch(&host).await,
                Err(error) => Err(error),
            };
            match launched.and_then(|bridges| Ok((bridges, listener.serve(&host, settings)?))) {
                Ok((bridges, admin)) => Ok((host, bridges, admin)),
                Err(error) => {
                    host.abort().await;
                    Err(error)
                }
            }
        };
        match start.await {
            Ok((host, bridges, admin)) => Ok(Self {
                host,
                bridges,
                admin,
                store,
                guards,
                feed_lists,
                programs,
            }),
            Err(error) => {
                store.close().await;
                Err(error)
            }
        }
    }

    /// Takes up the allow and deny lists of `settings`, and nothing else.
    pub(crate) fn set_lists(&self, settings: &Settings) {
        let federation = &settings.federation;
        self.host
            .set_lists(federation.allow.clone(), federation.deny.clone());
        self.guards.replace(&settings.services.allow);
        self.feed_lists.replace(settings);
        self.bridges.set_lists(&settings.services.bridges);
    }

    /// Our own calls and those of native clients end first, since their answers need the links.
    pub(crate) async fn stop(self) {
        let late_answers = self.programs.drain(self.host.limits().shutdown_timeout);
        tokio::join!(self.bridges.drain(), self.admin.drain(), late_answers);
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
    let (builder, _) = with_services(
        config,
        settings,
        &Guards::default(),
        &FeedLists::default(),
        &mut Programs::default(),
    )?;
    let host = builder.start().await?;
    let info = host.info();
    host.abort().await;
    Ok(info)
}

fn with_services(
    config: Config,
    settings: &Settings,
    guards: &Guards,
    feed_lists: &FeedLists,
    programs: &mut Programs,
) -> Outcome<(Builder, Prepared)> {
    // The protocol that every daemon has also carries the handler for its follows.
    let status = feeds::with_posting(amorphos_status::protocol(), settings);
    let mut builder = amorphos::builder(config).protocol(status);
    if settings.services.example {
        builder = builder.protocol(amorphos_example::protocol().guard(guards.of("example")));
    }
    let mut configured = programs.start(settings, guards)?;
    feed_lists.declare(settings, &mut configured);
    let builder = configured.into_iter().fold(builder, Builder::protocol);
    Ok(bridges::register(builder, &settings.services.bridges))
}
