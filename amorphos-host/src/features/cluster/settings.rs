//! Where NATS is, and how to log in. Its URL may hold a password, so it is never shown.

use std::path::PathBuf;

use crate::base::opaque_debug;
use crate::net::Pem;

/// How to reach the NATS server, or servers, that replicas talk through.
#[derive(Clone)]
#[cfg_attr(not(feature = "nats"), allow(dead_code))]
pub struct Nats {
    pub(super) url: String,
    pub(super) trusted: Vec<Pem>,
    pub(super) certificate: Option<(Pem, Pem)>,
    pub(super) credentials: Option<PathBuf>,
}

impl Nats {
    /// `nats://HOST:PORT`, or `tls://` to insist on TLS, with `USER:PASSWORD@` or `TOKEN@` before
    /// the host if need be. Separate several servers with commas; the first one's login is for all.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            trusted: Vec::new(),
            certificate: None,
            credentials: None,
        }
    }

    /// Trusts these certificate authorities for NATS, beside the system's, and insists on TLS.
    #[must_use]
    pub fn trust(mut self, authorities: Pem) -> Self {
        self.trusted.push(authorities);
        self
    }

    /// Shows NATS a client certificate, and insists on TLS.
    #[must_use]
    pub fn certificate(mut self, chain: Pem, key: Pem) -> Self {
        self.certificate = Some((chain, key));
        self
    }

    /// Logs in with a NATS `.creds` file.
    #[must_use]
    pub fn credentials_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials = Some(path.into());
        self
    }
}

opaque_debug!(Nats);
