//! Joins the parts of a host, from the lowest layer up, giving each what it needs and no more.

use std::sync::{Arc, OnceLock};

use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::Config;
use super::inbound::Inbound;
use super::inspect::Inspector;
use super::running::Running;
use super::stopping::Stopping;
use crate::base::ids::Ids;
use crate::base::telemetry::Propagation;
use crate::base::{Admission, Counters, Rates, StartError, Tasks};
use crate::cluster::Replicas;
use crate::connection::{Authenticator, ConnectionProtocol, GatewayParts, Plugged};
use crate::delivery::blocks::{BlockParts, Blocks};
use crate::delivery::feeds::{Feeds, Followers, Publisher, Remote};
use crate::delivery::outbox::{Outbox, SenderParts, Senders};
use crate::delivery::{Answers, Arrivals, Policies, Requests, StoredAnswers};
use crate::discovery::{Directory, Discovery, Web};
use crate::handle::{Handle, Host};
use crate::identity::Identity;
use crate::net::{Dialer, Https, Server, Tls};
use crate::peer::{Linker, Peers, Protocols};
use crate::service::{Events, Registry};
use crate::storage::{self, Storage};

/// What the builder has checked and opened.
pub(super) struct Opened {
    pub(super) registry: Registry,
    pub(super) policies: Policies,
    pub(super) connections: Vec<Arc<dyn ConnectionProtocol>>,
    pub(super) directory: Option<Arc<dyn Directory>>,
    pub(super) tls: Tls,
    pub(super) tasks: Tasks,
    pub(super) storage: Storage,
    pub(super) identity: Identity,
    pub(super) listener: Option<TcpListener>,
}

pub(super) async fn start(config: Config, opened: Opened) -> Result<Host, StartError> {
    let Opened {
        mut registry,
        connections,
        tls,
        tasks,
        listener,
        ..
    } = opened;
    let (name, limits) = (&config.name, &config.limits);
    let (storage, identity) = (Arc::new(opened.storage), Arc::new(opened.identity));
    let (ids, counters) = (Arc::new(Ids::new()), Arc::new(Counters::default()));
    let admission = Arc::new(Admission::new(name.clone(), config.allow, config.deny));
    let replicas = Replicas::new(ids.replica());

    let dialer = Dialer::new(
        tls.clone(),
        config.policy,
        config.proxy,
        config.resolve,
        limits.handshake_timeout,
    );
    let https = Arc::new(Https::new(dialer));
    let web = Arc::new(Web {
        https: https.clone(),
        limit: limits.host_info_bytes,
    });
    let directory = opened.directory.unwrap_or_else(|| web.clone());
    let (tell_fetched, fetched) = mpsc::unbounded_channel();
    let discovery = Arc::new(Discovery::new(
        directory,
        limits.host_info_timeout,
        tasks.clone(),
        tell_fetched,
    ));

    let names = connections
        .iter()
        .map(|protocol| protocol.name().to_owned());
    let protocols = Arc::new(Protocols::new(names.collect(), limits));
    let linker = Arc::new(Linker {
        us: name.clone(),
        limits: limits.clone(),
        tasks: tasks.clone(),
        admission: admission.clone(),
        discovery: discovery.clone(),
        protocols: protocols.clone(),
        replicas: replicas.clone(),
        turns: Default::default(),
        receiver: OnceLock::new(),
    });
    let peers = Arc::new(Peers::new(linker.clone(), &counters));

    let policies = Arc::new(opened.policies);
    let propagation = Propagation {
        us: name.clone(),
        hosts: config.propagate,
    };
    let requests = Arc::new(Requests {
        limits: limits.packet.clone(),
        policies: policies.clone(),
        ids: ids.clone(),
        admission: admission.clone(),
        peers: peers.clone(),
        replicas: replicas.clone(),
        counters: counters.clone(),
        propagation: propagation.clone(),
    });
    let senders = Senders::new(SenderParts {
        us: name.clone(),
        queued_bytes_per_peer: limits.queued_bytes_per_peer,
        tasks: tasks.clone(),
        storage: storage.clone(),
        peers: peers.clone(),
        policies,
        replicas: replicas.clone(),
        counters: counters.clone(),
        ids: ids.clone(),
        propagation: propagation.clone(),
        waiters: Default::default(),
        turns: Default::default(),
    });
    let blocks = Blocks(Arc::new(BlockParts {
        tasks: tasks.clone(),
        storage: storage.clone(),
        admission: admission.clone(),
        peers: peers.clone(),
        senders: senders.clone(),
        replicas: replicas.clone(),
        version: Default::default(),
    }));
    let arrivals = Arc::new(Arrivals::new(storage.clone()));
    let answers = Arc::new(Answers {
        senders: senders.clone(),
        replicas: replicas.clone(),
        counters: counters.clone(),
    });

    let declared = std::mem::take(&mut registry.feeds);
    let remote = Remote::new(name.clone(), requests.clone(), tasks.clone());
    let feeds = Feeds {
        publisher: Arc::new(Publisher::new(
            name.clone(),
            declared,
            requests.clone(),
            storage.clone(),
        )),
        followers: Arc::new(Followers::new(Arc::new(remote), storage.clone())),
    };

    let gateway_parts = Arc::new(GatewayParts {
        authenticator: Authenticator {
            us: name.clone(),
            identity: identity.clone(),
            discovery: discovery.clone(),
            admission: admission.clone(),
            storage: storage.clone(),
            replay: Default::default(),
        },
        https,
        peers: peers.clone(),
        protocols: protocols.clone(),
        counters: counters.clone(),
    });
    let stored_answers = Arc::new(StoredAnswers::start(storage.clone(), &tasks));
    let (mut to_start, mut events) = (None, None);
    let host = Host::new(|host| {
        let handlers = std::mem::take(&mut registry.event_handlers);
        events = (!handlers.is_empty()).then(|| Events {
            host: host.clone(),
            handlers,
        });
        let plugged = Arc::new(Plugged {
            protocols: connections,
            host: host.clone(),
            parts: gateway_parts,
        });
        let inbound = Arc::new(Inbound {
            host,
            registry,
            admission: admission.clone(),
            rates: Rates::new(limits).map(Into::into),
            propagation,
            peers: peers.clone(),
            arrivals: arrivals.clone(),
            answers: answers.clone(),
            ids,
            counters,
            tasks: tasks.clone(),
        });
        _ = protocols.connectors.set(Arc::downgrade(&plugged) as _);
        _ = linker.receiver.set(Arc::downgrade(&inbound) as _);
        to_start = Some(plugged.clone());
        let running = Running {
            inspector: Inspector {
                us: name.clone(),
                host_info_timeout: limits.host_info_timeout,
                web,
                discovery: discovery.clone(),
                admission: admission.clone(),
                protocols: protocols.clone(),
                peers: peers.clone(),
            },
            stopping: Stopping {
                timeout: limits.shutdown_timeout,
                arrivals: arrivals.clone(),
                tasks: tasks.clone(),
                peers: peers.clone(),
                senders: senders.clone(),
                followers: feeds.followers.clone(),
                replicas: replicas.clone(),
                storage: storage.clone(),
            },
            name: name.clone(),
            endpoint: config.endpoint.clone(),
            is_published_by_copy: config.endpoint.is_some() || !config.keep_linked.is_empty(),
            identity: identity.clone(),
            replicas: replicas.clone(),
            peers: peers.clone(),
            admission,
            discovery,
            protocols,
            plugged,
            inbound,
        };
        Handle {
            name: name.clone(),
            limits: limits.clone(),
            local_addr: listener
                .as_ref()
                .and_then(|listener| listener.local_addr().ok()),
            tasks: tasks.clone(),
            tls: tls.clone(),
            replicas: replicas.clone(),
            storage: storage.clone(),
            outbox: Outbox::start(senders.clone(), requests.clone()),
            feeds: feeds.clone(),
            requests,
            stored_answers,
            blocks: blocks.clone(),
            arrivals: arrivals.clone(),
            control: Arc::new(running),
        }
    });

    if let Err(error) = blocks.load().await {
        host.abort().await;
        return Err(StartError::Config(format!(
            "cannot read the blocks: {error}"
        )));
    }
    if let Some(nats) = &config.nats {
        tasks.spawn(answers.take_relayed(name.clone(), peers.clone(), limits.packet.clone()));
        if let Err(error) = replicas.join(name, nats, storage.opened(), &tasks).await {
            host.abort().await;
            return Err(error);
        }
    }
    for (protocol, gateway) in to_start.iter().flat_map(|plugged| plugged.each()) {
        protocol.start(gateway);
    }
    feeds.publisher.start(&tasks);
    if let Some(events) = events
        && let Err(error) = feeds.followers.start(Box::new(events)).await
    {
        host.abort().await;
        return Err(error.into());
    }
    for peer in &config.keep_linked {
        if let Err(error) = peers.keep_linked(peer) {
            tracing::warn!(%peer, %error, "cannot keep a peer linked");
        }
    }
    tasks.spawn(peers.follow_fetches(fetched));
    tasks.spawn(senders.watch());
    tasks.spawn(blocks.follow_replicas());
    tasks.spawn(arrivals.keep_writing());
    tasks.spawn(storage.clone().keep_time());
    tasks.spawn(storage::prune(storage));
    tasks.spawn(tls.clone().follow_renewals());
    tasks.spawn(identity.follow_replicas(replicas));
    if let Some(listener) = listener {
        let server = Server {
            routes: host.router(),
            tls: (!config.behind_proxy).then_some(tls),
            limits: limits.clone(),
        };
        tasks.spawn(Arc::new(server).serve(listener, tasks.clone()));
    }
    Ok(host)
}
