//! Opens every connection to another host, so the address policy is applied in one place, to the
//! address that is really dialled.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use amorphos_core::HostName;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{AddressPolicy, Tls, TlsStream, staggered};
use crate::base::{Error, ErrorKind};

/// How long one address has before the next is tried too, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: usize = 8;

pub(crate) struct Dialer {
    pub(crate) tls: Tls,
    policy: AddressPolicy,
    overrides: HashMap<HostName, Vec<SocketAddr>>,
    timeout: Duration,
}

impl Dialer {
    pub(crate) fn new(
        tls: Tls,
        policy: AddressPolicy,
        overrides: HashMap<HostName, Vec<SocketAddr>>,
        timeout: Duration,
    ) -> Self {
        Self {
            tls,
            policy,
            overrides,
            timeout,
        }
    }

    pub(crate) async fn dial(&self, host: &HostName) -> Result<TlsStream, Error> {
        let socket = self.connect(host, self.resolve(host).await?).await?;
        self.tls.connect(host, socket).await
    }

    /// The addresses of `host` that the policy permits, the two families taking turns.
    pub(crate) async fn resolve(&self, host: &HostName) -> Result<Vec<SocketAddr>, Error> {
        let found = self.look_up(host).await.map_err(|error| {
            Error::new(
                ErrorKind::NoSuchHost,
                format!("{} does not resolve: {error}", host.host()),
            )
            .with_advice("check the spelling, and that the name has an A or AAAA record")
        })?;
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
            let message = format!(
                "{host} is at {}, which is not a public address",
                found[0].ip()
            );
            return Err(Error::new(ErrorKind::NotAllowed, message)
                .with_advice("to dial a private network, add it to `allow-networks`"));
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

    pub(crate) async fn connect(
        &self,
        host: &HostName,
        addresses: Vec<SocketAddr>,
    ) -> Result<TcpStream, Error> {
        let attempt = |address: SocketAddr| async move {
            let connect = async {
                let socket = timeout(self.timeout, TcpStream::connect(address)).await??;
                socket.set_nodelay(true)?;
                io::Result::Ok(socket)
            };
            connect.await.map_err(|error| format!("{address}: {error}"))
        };
        let attempts = addresses.into_iter().map(attempt).collect();
        staggered(attempts, HEAD_START, |_| false)
            .await
            .map_err(|errors| {
                let message = format!("cannot connect to {host} ({})", errors.join("; "));
                Error::new(ErrorKind::Unreachable, message).with_advice(
                    "check that the host is running, that it listens on the port in its name, and \
                 that no firewall is in the way",
                )
            })
    }
}
