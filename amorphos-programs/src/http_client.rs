//! HTTP to addresses that the operator gives, such as a program's. A request goes there once and
//! nowhere else: no redirect is followed, and no proxy is used. Whoever makes it bounds its time.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use amorphos::net::{Pem, tls_client};
use reqwest::{Client, Url, redirect, retry};
use rustls::{ClientConfig, RootCertStore};

/// A client for plain HTTP, which trusts no certificate.
pub fn plain() -> Result<Client, String> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions");
    new(tls
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth())
}

/// A client for `url`. For HTTPS it trusts the system's authorities, and those in `trusted`.
pub fn for_url(url: &Url, trusted: &[Pem]) -> Result<Client, String> {
    match url.scheme() {
        "https" => new(tls_client(trusted).map_err(|error| error.to_string())?),
        _ => plain(),
    }
}

fn new(tls: ClientConfig) -> Result<Client, String> {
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
pub fn cause(mut error: &dyn Error) -> String {
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}
