//! How a host is set up. The engine's settings are here. Storage and the features add methods of
//! their own, and keep what those are given in `settings`.

use std::collections::HashMap;
use std::fmt;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use amorphos_core::{HostList, HostName};
use http::Extensions;

use crate::base::{Limits, StartError};
use crate::net::{AddressPolicy, Pem, Proxy};

/// How a host is set up. Only the name is required; a host that is to serve by itself also needs
/// [`listen`](Self::listen), and a [`certificate`](Self::certificate), `acme` or
/// [`behind_proxy`](Self::behind_proxy).
#[derive(Clone)]
pub struct Config {
    pub(crate) name: HostName,
    pub(crate) endpoint: Option<HostName>,
    pub(crate) listen: Option<Listen>,
    pub(crate) behind_proxy: bool,
    pub(crate) certificate: Option<(Pem, Pem)>,
    /// A feature gets the certificate while the host runs.
    pub(crate) orders_certificate: bool,
    pub(crate) trusted: Vec<Pem>,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) connections: Option<Vec<String>>,
    pub(crate) allow: HostList,
    pub(crate) deny: HostList,
    pub(crate) policy: AddressPolicy,
    pub(crate) proxy: Option<Proxy>,
    pub(crate) keep_linked: Vec<HostName>,
    pub(crate) resolve: HashMap<HostName, Vec<SocketAddr>>,
    pub(crate) limits: Limits,
    pub(crate) propagate: Option<HostList>,
    pub(crate) settings: Extensions,
}

#[derive(Clone)]
pub(crate) enum Listen {
    Address(SocketAddr),
    Bound(Arc<TcpListener>),
}

impl Config {
    /// A host that other hosts reach as `name`.
    pub fn new(name: HostName) -> Self {
        Self {
            name,
            endpoint: None,
            listen: None,
            behind_proxy: false,
            certificate: None,
            orders_certificate: false,
            trusted: Vec::new(),
            data_dir: None,
            connections: None,
            allow: HostList::all(),
            deny: HostList::none(),
            policy: AddressPolicy::default(),
            proxy: None,
            keep_linked: Vec::new(),
            resolve: HashMap::new(),
            limits: Limits::default(),
            propagate: None,
            settings: Extensions::new(),
        }
    }

    /// The host's name.
    pub fn name(&self) -> &HostName {
        &self.name
    }

    /// The name that the certificate must be for.
    pub(crate) fn served_name(&self) -> &HostName {
        self.endpoint.as_ref().unwrap_or(&self.name)
    }

    /// Has peers connect to `endpoint`, which the certificate must then be for. The host's name stays
    /// its identity, and must serve a copy of its [`info`](crate::Host::info) or redirect to it.
    #[must_use]
    pub fn endpoint(mut self, endpoint: HostName) -> Self {
        self.endpoint = Some(endpoint);
        self
    }

    /// Serves on `address`. Without a listener, merge [`Host::router`](crate::Host::router) into
    /// an application of your own.
    #[must_use]
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.listen = Some(Listen::Address(address));
        self
    }

    /// Serves on a socket that is bound already.
    #[must_use]
    pub fn listener(mut self, listener: TcpListener) -> Self {
        self.listen = Some(Listen::Bound(Arc::new(listener)));
        self
    }

    /// Serves plain HTTP, for a proxy in front that ends TLS.
    #[must_use]
    pub fn behind_proxy(mut self) -> Self {
        self.behind_proxy = true;
        self
    }

    /// The certificate, followed by its chain, and its key. Files are read again when renewed.
    #[must_use]
    pub fn certificate(mut self, chain: Pem, key: Pem) -> Self {
        self.certificate = Some((chain, key));
        self
    }

    /// Trusts these certificate authorities beside the system's.
    #[must_use]
    pub fn trust(mut self, authorities: Pem) -> Self {
        self.trusted.push(authorities);
        self
    }

    /// Keeps the host's keys in `folder`, and its SQLite database once one is needed. With neither
    /// this nor another database, the keys are new at each start and nothing durable is possible.
    #[must_use]
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.data_dir = Some(folder.into());
        self
    }

    /// Offers only these connection protocols, in this order of preference. By default all that
    /// are plugged in are offered, in that order.
    #[must_use]
    pub fn connections(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.connections = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Federates only with these hosts. The default is every host.
    #[must_use]
    pub fn allow(mut self, hosts: HostList) -> Self {
        self.allow = hosts;
        self
    }

    /// Never federates with these hosts, even if they are allowed.
    #[must_use]
    pub fn deny(mut self, hosts: HostList) -> Self {
        self.deny = hosts;
        self
    }

    /// Which addresses may be dialled. The default is public ones only.
    #[must_use]
    pub fn address_policy(mut self, policy: AddressPolicy) -> Self {
        self.policy = policy;
        self
    }

    /// Connects to other hosts through `proxy`. None is ever taken from the environment.
    #[must_use]
    pub fn proxy(mut self, proxy: Proxy) -> Self {
        self.proxy = Some(proxy);
        self
    }

    /// Keeps a link to each of `peers` from the start, so that they can call a host with no open
    /// port. The most preferred connection protocol must be two-way, as `phoenix-channel` is, and
    /// the host's name must serve a copy of its [`info`](crate::Host::info).
    #[must_use]
    pub fn keep_linked(mut self, peers: impl IntoIterator<Item = HostName>) -> Self {
        self.keep_linked = peers.into_iter().collect();
        self
    }

    /// Dials `address` for `host` without asking DNS. Repeat it to give a host several addresses.
    /// The address policy still applies.
    #[must_use]
    pub fn resolve(mut self, host: HostName, address: SocketAddr) -> Self {
        self.resolve.entry(host).or_default().push(address);
        self
    }

    /// Has the current span follow calls, sends and events to their handlers, on this host and to and
    /// from `hosts`. See [`telemetry`](crate::telemetry).
    #[must_use]
    pub fn propagate_traces(mut self, hosts: HostList) -> Self {
        self.propagate = Some(hosts);
        self
    }

    /// Replaces the default limits.
    #[must_use]
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Refuses settings that contradict each other.
    pub(crate) fn check(&self) -> Result<(), StartError> {
        self.limits.check()?;
        let has_certificate = self.certificate.is_some() || self.orders_certificate;
        if self.listen.is_some() && !has_certificate && !self.behind_proxy {
            let message = "to listen, a host needs a certificate and key, or `behind-proxy` if a proxy in front ends TLS";
            return Err(StartError::Config(message.into()));
        }
        for (index, peer) in self.keep_linked.iter().enumerate() {
            let problem = if *peer == self.name {
                "is this host itself; list the peers that are to call it"
            } else if !self.allow.contains(peer) || self.deny.contains(peer) {
                "is ruled out by `allow` or `deny`; allow it, or leave it out"
            } else if index >= self.limits.peers {
                "is past the limit peers; raise that"
            } else {
                continue;
            };
            return Err(StartError::Config(format!(
                "{peer}, in `keep-linked`, {problem}"
            )));
        }
        Ok(())
    }
}

/// Shows the name only, since the rest holds keys and passwords.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
