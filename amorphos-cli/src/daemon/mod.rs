//! A host as the configuration describes it, with its services and its admin listener. A start that
//! fails leaves nothing running.

mod bridges;
mod feeds;
mod forward;
mod guards;
mod live;
pub(crate) mod logging;

use std::net::SocketAddr;

use amorphos::store::Store;
use amorphos::{Builder, Config, Host, HostInfo};

use crate::admin;
use crate::config::{Changes, Settings};
use crate::outcome::Outcome;
use bridges::{Bridges, Prepared};
use live::Live;

pub(crate) struct Daemon {
    pub(crate) host: Host,
    pub(crate) admin: admin::Server,
    pub(crate) bridges: Bridges,
    store: Store,
    live: Live,
}

impl Daemon {
    /// Lets `adjust` add to the host before it starts. Requests for a reload go to `reloads`.
    pub(crate) async fn start(
        settings: &Settings,
        reloads: admin::Reloads,
        adjust: impl FnOnce(Builder) -> Builder,
    ) -> Outcome<Self> {
        // First, so that a second process hears that the folder is in use, and not about a port.
        let store = open_store(settings).await?;
        let start = async {
            let listener = admin::Listener::open(settings)?;
            let config = settings.host().store(store.clone());
            let (builder, prepared, live) = with_services(config, settings)?;
            let host = adjust(builder).start().await?;
            let launch = async {
                feeds::store_follows(&host, &settings.feeds.followed).await?;
                prepared.launch(&host).await
            };
            match launch.await {
                Ok(bridges) => Ok(Self {
                    // It answers last, so that a host that is ready has all its ports.
                    admin: listener.serve(&host, settings, reloads),
                    host,
                    bridges,
                    store: store.clone(),
                    live,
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

    /// Takes up what can change in a running host. After an error nothing has changed.
    pub(crate) async fn reload(&mut self, settings: &Settings) -> Outcome<Changes> {
        check(settings).await?;
        self.live.replace(&self.host, settings).await?;
        let federation = &settings.federation;
        self.host
            .set_lists(federation.allow.clone(), federation.deny.clone());
        self.bridges.set_lists(&settings.services.bridges);
        self.host.replace_rates(&settings.limits);
        logging::set_level(settings.log_level);
        Ok(self.live.finish(&self.host, settings).await)
    }

    /// Our own calls and those of native clients end first, since their answers need the links.
    pub(crate) async fn stop(self) {
        tokio::join!(
            self.bridges.drain(),
            self.admin.drain(),
            self.live.programs.drain()
        );
        self.host.shutdown().await;
        self.admin.close().await;
        self.store.close().await;
    }
}

/// Takes each step of a start as far as it only reads. It opens no port, database or connection.
pub(crate) async fn check(settings: &Settings) -> Outcome {
    if let Some(url) = &settings.postgres {
        Store::check_postgres(url, settings.postgres_connections.unwrap_or(1))?;
    }
    admin::read_token(&settings.data_dir)?;
    let (builder, ..) = with_services(settings.host(), settings)?;
    Ok(builder.check().await?)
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
    let (builder, ..) = with_services(config, settings)?;
    let host = builder.start().await?;
    let info = host.info();
    host.abort().await;
    Ok(info)
}

fn with_services(config: Config, settings: &Settings) -> Outcome<(Builder, Prepared, Live)> {
    let (live, configured) = Live::new(settings)?;
    // The protocol that every daemon has also carries the handler for its follows.
    let status = feeds::with_posting(amorphos_status::protocol(), settings, live.targets.clone());
    let mut builder = amorphos::builder(config).protocol(status);
    if settings.services.example {
        let guard = live.guards.of_service("example");
        builder = builder.protocol(amorphos_example::protocol().guard(guard));
    }
    let builder = configured.into_iter().fold(builder, Builder::protocol);
    let (builder, prepared) = bridges::register(builder, &settings.services.bridges);
    prepared.check(settings)?;
    feeds::check_follows(settings)?;
    check_ports(settings, &prepared)?;
    Ok((builder, prepared, live))
}

/// Refuses two listeners on one port.
fn check_ports(settings: &Settings, bridges: &Prepared) -> Result<(), String> {
    let covers = |a: &SocketAddr, b: &SocketAddr| {
        let is_wider = a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4());
        a.port() != 0 && a.port() == b.port() && (a.ip() == b.ip() || is_wider)
    };
    let mut taken = vec![("`listen`".to_owned(), settings.listen)];
    let admin = ("[admin]".to_owned(), settings.admin);
    for (name, address) in bridges.addresses().chain([admin]) {
        let mut others = taken.iter();
        if let Some((other, _)) =
            others.find(|(_, at)| covers(at, &address) || covers(&address, at))
        {
            return Err(format!(
                "{name} cannot listen on {address}, since {other} has that port; choose another"
            ));
        }
        taken.push((name, address));
    }
    Ok(())
}
