//! HTTP to the daemon's admin listener, and to the programs behind it. A request goes to the
//! address given and nowhere else: no redirect is followed, and no proxy is used.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{Client, redirect, retry};
use rustls::{ClientConfig, RootCertStore};

/// A client for plain HTTP, which trusts no certificate.
pub(crate) fn plain() -> Result<Client, String> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions");
    new(tls
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth())
}

/// Whoever makes a request bounds its time.
pub(crate) fn new(tls: ClientConfig) -> Result<Client, String> {
    let client = Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(redirect::Policy::none())
        .retry(retry::never())
        .no_proxy()
        .connect_timeout(Duration::from_secs(10))
        // Shorter than any server's patience, so that a request does not meet a closing connection.
        .pool_idle_timeout(Duration::from_secs(1));
    client.build().map_err(|error| cause(&error))
}

/// The innermost cause, since the outer ones say only "client error".
pub(crate) fn cause(mut error: &dyn Error) -> String {
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}
