//! Opens every connection to another host, so the address policy is applied in one place, to the
//! address that is really dialled. Behind a proxy it is applied to what we can tell of the address.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::time::Duration;

use amorphos_core::HostName;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::socket::{self, Progress};
use super::{AddressPolicy, Proxy, Reached, Tls, TlsStream, staggered};
use crate::base::{Error, ErrorKind};

/// How long one address has before the next is tried too, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
/// The same when one is known to serve something else, and must not win by being quicker.
const LONG_HEAD_START: Duration = Duration::from_secs(3);
/// How long our own resolver gets for a name that the proxy looks up. It may not know the world.
const ADVISORY_LOOKUP: Duration = Duration::from_secs(1);
const MOST_ADDRESSES: usize = 8;
const DEMOTED_FOR: Duration = Duration::from_secs(600);
const MOST_DEMOTED: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

pub(crate) struct Dialer {
    pub(crate) tls: Tls,
    policy: AddressPolicy,
    proxy: Option<Proxy>,
    overrides: HashMap<HostName, Vec<SocketAddr>>,
    timeout: Duration,
    /// When each of these addresses last replied with something that is not the host.
    demoted: Mutex<LruCache<(HostName, SocketAddr), Instant>>,
}

impl Dialer {
    pub(crate) fn new(
        tls: Tls,
        policy: AddressPolicy,
        proxy: Option<Proxy>,
        overrides: HashMap<HostName, Vec<SocketAddr>>,
        timeout: Duration,
    ) -> Self {
        Self {
            tls,
            policy,
            proxy,
            overrides,
            timeout,
            demoted: Mutex::new(LruCache::sparse(MOST_DEMOTED)),
        }
    }

    pub(crate) async fn dial(&self, host: &HostName) -> Result<TlsStream, Error> {
        self.dial_counting(host, None).await
    }

    /// The first address to finish its handshake wins, so one with another site's certificate does
    /// not hide the rest.
    pub(super) async fn dial_counting(
        &self,
        host: &HostName,
        progress: Option<&Progress>,
    ) -> Result<TlsStream, Error> {
        let mut addresses = self.resolve(host).await?;
        addresses.sort_by_cached_key(|address| self.demoted_at(host, *address));
        let head_start = match addresses
            .last()
            .and_then(|last| self.demoted_at(host, *last))
        {
            Some(_) => LONG_HEAD_START,
            None => HEAD_START,
        };
        let of = self.proxy_for(host).map_or(addresses.len(), |_| 1);
        let attempt = |address| async move {
            let socket = self.open(host, address).await?;
            let handshake = self.tls.connect_counting(host, socket, progress.cloned());
            let mut stream = handshake.await.map_err(Failed::Later)?;
            stream.server = Some(Reached { address, of });
            Ok(stream)
        };
        let attempts = addresses.into_iter().map(attempt).collect();
        let outcome = staggered(attempts, head_start, |_| false).await;
        outcome.map_err(|failures| self.explain(host, failures))
    }

    /// Has the other addresses of `host` tried first for a while.
    pub(crate) fn demote(&self, host: &HostName, server: Reached) {
        if server.of > 1 {
            let key = (host.clone(), server.address);
            self.demoted.lock().put(key, Instant::now());
        }
    }

    fn demoted_at(&self, host: &HostName, address: SocketAddr) -> Option<Instant> {
        let at = *self.demoted.lock().peek(&(host.clone(), address))?;
        (at.elapsed() < DEMOTED_FOR).then_some(at)
    }

    pub(crate) fn proxy_for(&self, host: &HostName) -> Option<&Proxy> {
        self.proxy.as_ref().filter(|proxy| proxy.carries(host))
    }

    /// Where to connect for `host`: to its own addresses, or to the proxy's.
    pub(crate) async fn resolve(&self, host: &HostName) -> Result<Vec<SocketAddr>, Error> {
        let Some(proxy) = self.proxy_for(host) else {
            return self.permitted(host).await;
        };
        match timeout(ADVISORY_LOOKUP, self.look_up(host)).await {
            // The proxy may pick any of them.
            Ok(Ok(found)) => {
                if let Some(private) = found.iter().find(|one| !self.policy.permits(one.ip())) {
                    return Err(not_public(host, *private));
                }
            }
            _ if is_private_name(host) => _ = self.permitted(host).await?,
            _ => {}
        }
        // The operator named the proxy, so the policy is not for it.
        let found = self.look_up(&proxy.name).await;
        found.map_err(|error| unresolved(&format!("the proxy {}", proxy.name.host()), &error))
    }

    /// The addresses of `host` that the policy permits, the two families taking turns.
    async fn permitted(&self, host: &HostName) -> Result<Vec<SocketAddr>, Error> {
        let found = self
            .look_up(host)
            .await
            .map_err(|error| unresolved(host.host(), &error))?;
        let permitted = found
            .iter()
            .copied()
            .filter(|address| self.policy.permits(address.ip()));
        let first_is_v6 = found[0].is_ipv6();
        let (first, second): (Vec<_>, Vec<_>) =
            permitted.partition(|address| address.is_ipv6() == first_is_v6);
        let turns = (0..MOST_ADDRESSES).flat_map(|turn| [first.get(turn), second.get(turn)]);
        let addresses: Vec<_> = turns.flatten().copied().take(MOST_ADDRESSES).collect();
        if addresses.is_empty() {
            return Err(not_public(host, found[0]));
        }
        Ok(addresses)
    }

    /// At least one address. RFC 6761 reserves `localhost` and `invalid`, so DNS is not asked.
    async fn look_up(&self, host: &HostName) -> io::Result<Vec<SocketAddr>> {
        let port = host.port();
        let found = if let Some(addresses) = self.overrides.get(host) {
            addresses.clone()
        } else if let Some(ip) = host.ip() {
            vec![(ip, port).into()]
        } else if host.is_loopback() {
            vec![
                (Ipv4Addr::LOCALHOST, port).into(),
                (Ipv6Addr::LOCALHOST, port).into(),
            ]
        } else if host.host().rsplit('.').next() == Some("invalid") {
            Vec::new()
        } else {
            timeout(self.timeout, tokio::net::lookup_host((host.host(), port)))
                .await??
                .collect()
        };
        match found.is_empty() {
            true => Err(io::Error::other("it has no address")),
            false => Ok(found),
        }
    }

    /// Connects without a handshake, to tell the two stages apart.
    pub(crate) async fn connect(
        &self,
        host: &HostName,
        addresses: Vec<SocketAddr>,
    ) -> Result<TcpStream, Error> {
        let attempts = addresses
            .into_iter()
            .map(|address| self.open(host, address));
        let outcome = staggered(attempts.collect(), HEAD_START, |_| false).await;
        outcome.map_err(|failures| self.explain(host, failures))
    }

    async fn open(&self, host: &HostName, address: SocketAddr) -> Result<TcpStream, Failed> {
        let open = async {
            let connect = async {
                let socket = TcpStream::connect(address).await?;
                socket::tune(&socket).map(|()| socket)
            };
            let connected = connect.await;
            let mut socket =
                connected.map_err(|error| Failed::Connecting(format!("{address}: {error}")))?;
            if let Some(proxy) = self.proxy_for(host) {
                let tunnel = proxy.tunnel(&mut socket, &self.target(host)).await;
                tunnel.map_err(Failed::Later)?;
            }
            Ok(socket)
        };
        let late = |_| {
            Err(Failed::Connecting(format!(
                "{address}: no answer within {:?}",
                self.timeout
            )))
        };
        timeout(self.timeout, open).await.unwrap_or_else(late)
    }

    /// What a proxy is asked for: the name, which its rules go by, unless the operator gave an address.
    fn target(&self, host: &HostName) -> String {
        match (
            self.overrides.get(host).and_then(|given| given.first()),
            host.ip(),
        ) {
            (Some(address), _) => address.to_string(),
            (None, Some(ip)) => SocketAddr::new(ip, host.port()).to_string(),
            (None, None) => format!("{}:{}", host.host(), host.port()),
        }
    }

    /// The failure that got furthest says most.
    fn explain(&self, host: &HostName, failures: Vec<Failed>) -> Error {
        let mut causes = Vec::new();
        for failure in failures {
            match failure {
                Failed::Connecting(cause) => causes.push(cause),
                Failed::Later(error) => return error,
            }
        }
        let (way, advice) = match self.proxy_for(host) {
            Some(proxy) => (
                format!(" through the proxy {}", proxy.name),
                "check the proxy's URL, that the proxy is running, and its log",
            ),
            None => (
                String::new(),
                "check that the host is running, that it listens on the port in its name, and that \
                 no firewall is in the way",
            ),
        };
        let message = format!("cannot connect to {host}{way} ({})", causes.join("; "));
        Error::new(ErrorKind::Unreachable, message).with_advice(advice)
    }
}

/// How far one address got.
enum Failed {
    Connecting(String),
    Later(Error),
}

fn unresolved(what: &str, error: &io::Error) -> Error {
    Error::new(
        ErrorKind::NoSuchHost,
        format!("{what} does not resolve: {error}"),
    )
    .with_advice("check the spelling, and that the name has an A or AAAA record")
}

fn not_public(host: &HostName, address: SocketAddr) -> Error {
    let message = format!(
        "{host} is at {}, which is not a public address",
        address.ip()
    );
    Error::new(ErrorKind::NotAllowed, message)
        .with_advice("to dial a private network, add it to `allow-networks`")
}

/// Whether the name cannot be in the public DNS, so that a proxy would find it only nearby.
fn is_private_name(host: &HostName) -> bool {
    const PRIVATE: [&str; 9] = [
        "arpa",
        "corp",
        "home",
        "internal",
        "invalid",
        "lan",
        "local",
        "localdomain",
        "svc",
    ];
    let top = host.host().rsplit_once('.');
    top.is_none_or(|(_, top)| PRIVATE.contains(&top))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_that_only_a_nearby_resolver_could_know_is_private() {
        let is_private = |name: &str| super::is_private_name(&name.parse().unwrap());
        assert!(
            ["wiki", "wiki:8443", "db.internal", "nas.home.arpa"]
                .into_iter()
                .all(is_private)
        );
        assert!(
            !["a.example", "internal.example:8443"]
                .into_iter()
                .any(is_private)
        );
    }
}
