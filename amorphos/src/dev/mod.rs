//! Real TLS on your own machine, with no certificates to buy or install.

mod authority;
mod loopback;

use std::io;
use std::net::Ipv4Addr;

pub use authority::{Authority, Issued};
pub use loopback::Loopback;

use crate::net::{AddressPolicy, Pem};
use crate::{Config, HostName};

/// A host with a loopback name such as `localhost:8443`, listening on that port. It trusts, and is
/// trusted by, every other that this user sets up this way or with `amorphos init`.
///
/// Its certificate is from [`Authority::shared`]. Add a [`data_dir`](Config::data_dir) for anything
/// durable.
pub fn config(name: &str) -> io::Result<Config> {
    let name: HostName = name.parse().map_err(invalid)?;
    if !name.is_loopback() {
        return Err(invalid(format!(
            "{name} is not a loopback name; use one like localhost:8443"
        )));
    }
    let address = (name.ip().unwrap_or(Ipv4Addr::LOCALHOST.into()), name.port());
    Ok(certified(&Authority::shared()?, name)?.listen(address.into()))
}

fn certified(authority: &Authority, name: HostName) -> io::Result<Config> {
    let Issued { certificate, key } = authority.issue(&name)?;
    Ok(Config::new(name)
        .certificate(Pem::text(certificate), Pem::text(key))
        .trust(Pem::text(authority.certificate()))
        .address_policy(AddressPolicy::loopback()))
}

fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, error)
}
