//! Hosts with made-up names on this machine. None of their addresses leaves loopback.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

use super::{Authority, certified, invalid};
use crate::{Config, HostName};

/// Hosts with made-up names on free loopback ports, which find and trust each other.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let loopback = amorphos::dev::Loopback::new(["a.example", "b.example"])?;
/// let a = amorphos::builder(loopback.config("a.example")?).start().await?;
/// let b = amorphos::builder(loopback.config("b.example")?).start().await?;
/// assert_eq!(a.discover(b.name()).await?, b.info());
/// # Ok(()) }
/// ```
pub struct Loopback {
    authority: Authority,
    addresses: HashMap<HostName, SocketAddr>,
    /// Bound but not listening. Linux lets a host listen there all the same, and gives the port to
    /// nothing else meanwhile, not even while the host restarts.
    _reserved: Vec<TcpSocket>,
}

impl Loopback {
    /// Sets a port aside for each of `names`.
    pub fn new(names: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<Self> {
        let (mut addresses, mut reserved) = (HashMap::new(), Vec::new());
        for name in names {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
            addresses.insert(
                name.as_ref().parse().map_err(invalid)?,
                socket.local_addr()?,
            );
            reserved.push(socket);
        }
        reserved.retain(|_| cfg!(target_os = "linux"));
        Ok(Self {
            authority: Authority::new()?,
            addresses,
            _reserved: reserved,
        })
    }

    fn find(&self, name: &str) -> io::Result<(HostName, SocketAddr)> {
        let name: HostName = name.parse().map_err(invalid)?;
        let address = *self
            .addresses
            .get(&name)
            .ok_or_else(|| invalid(format!("{name} is not one of these hosts")))?;
        Ok((name, address))
    }

    /// The configuration of the host `name`. Ask again to restart it on the same port.
    pub fn config(&self, name: &str) -> io::Result<Config> {
        let (name, address) = self.find(name)?;
        let config = certified(&self.authority, name)?.listen(address);
        Ok(self
            .addresses
            .iter()
            .fold(config, |config, (name, address)| {
                config.resolve(name.clone(), *address)
            }))
    }

    /// Where the host `name` listens.
    pub fn address(&self, name: &str) -> io::Result<SocketAddr> {
        self.find(name).map(|(_, address)| address)
    }

    /// The authority that all of them trust.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }
}

impl std::fmt::Debug for Loopback {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Loopback").finish_non_exhaustive()
    }
}
