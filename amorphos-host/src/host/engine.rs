//! Joins the parts of the engine, from the lowest layer up.

use std::sync::{Arc, OnceLock};

use tokio::sync::mpsc;

use crate::base::ids::Ids;
use crate::base::telemetry::Propagation;
use crate::base::{Admission, Counters, Replicas, Tasks};
use crate::config::Config;
use crate::connection::Plugged;
use crate::discovery::{Directory, Discovery, Web};
use crate::identity::Identity;
use crate::net::{Dialer, Https, Tls};
use crate::peer::{Linker, Peers, Protocols};
use crate::rpc::{Engine, Registry};

pub(super) fn build(
    config: &Config,
    tasks: &Tasks,
    tls: Tls,
    identity: Identity,
    directory: Option<Arc<dyn Directory>>,
    plugged: &Plugged,
    registry: &Registry,
) -> Arc<Engine> {
    let Config { name, limits, .. } = config;
    let (ids, counters, identity) = (
        Ids::new(),
        Arc::new(Counters::default()),
        Arc::new(identity),
    );
    let admission = Arc::new(Admission::new(
        name.clone(),
        config.allow.clone(),
        config.deny.clone(),
    ));
    let replicas = Replicas::new(ids.replica(), tasks.clone());
    tasks.spawn(identity.clone().follow_replicas(replicas.clone()));

    let (policy, proxy, resolve) = (
        config.policy.clone(),
        config.proxy.clone(),
        config.resolve.clone(),
    );
    let dialer = Dialer::new(
        tls.clone(),
        policy,
        proxy,
        resolve,
        limits.handshake_timeout,
    );
    let web = Arc::new(Web {
        https: Arc::new(Https::new(dialer)),
        limit: limits.host_info_bytes,
    });
    let directory = directory.unwrap_or_else(|| web.clone());
    let (tell_fetched, fetched) = mpsc::unbounded_channel();
    let discovery = Discovery::new(
        directory,
        limits.host_info_timeout,
        tasks.clone(),
        tell_fetched,
    );

    let (discovery, protocols) = (
        Arc::new(discovery),
        Arc::new(Protocols::new(plugged.names(), limits)),
    );
    let linker = Linker {
        us: name.clone(),
        limits: limits.clone(),
        tasks: tasks.clone(),
        admission: admission.clone(),
        discovery: discovery.clone(),
        protocols: protocols.clone(),
        replicas: replicas.clone(),
        permits: Default::default(),
        receiver: OnceLock::new(),
    };
    let peers = Arc::new(Peers::new(Arc::new(linker), &counters));
    tasks.spawn(peers.clone().follow_fetches(fetched));

    let declared = registry.declarations.iter();
    Arc::new(Engine {
        name: name.clone(),
        endpoint: config.endpoint.clone(),
        is_published_by_copy: config.endpoint.is_some() || !config.keep_linked.is_empty(),
        limits: limits.clone(),
        timeouts: declared
            .map(|one| (one.name.clone(), one.timeout))
            .collect(),
        tasks: tasks.clone(),
        propagation: Propagation {
            us: name.clone(),
            hosts: config.propagate.clone(),
        },
        ids,
        counters,
        replicas,
        admission,
        tls,
        web,
        identity,
        discovery,
        protocols,
        peers,
    })
}
