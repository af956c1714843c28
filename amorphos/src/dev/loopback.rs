use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use parking_lot::Mutex;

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
    /// The ports are held from the start, so that nothing else takes one before its host does.
    unclaimed: Mutex<HashMap<HostName, TcpListener>>,
}

impl Loopback {
    /// Sets a port aside for each of `names`.
    pub fn new(names: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<Self> {
        let (mut addresses, mut unclaimed) = (HashMap::new(), HashMap::new());
        for name in names {
            let name: HostName = name.as_ref().parse().map_err(invalid)?;
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            addresses.insert(name.clone(), listener.local_addr()?);
            unclaimed.insert(name, listener);
        }
        Ok(Self {
            authority: Authority::new()?,
            addresses,
            unclaimed: Mutex::new(unclaimed),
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
        let config = match self.unclaimed.lock().remove(&name) {
            Some(listener) => certified(&self.authority, name)?.listener(listener),
            None => certified(&self.authority, name)?.listen(address),
        };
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
