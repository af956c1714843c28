//! HTTP to the daemon's admin listener, and to the programs behind it. A request goes to the
//! address given and nowhere else: no redirect is followed, and no proxy is used.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{Client, redirect, retry};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// A client that trusts `roots`. Whoever makes a request bounds its time.
pub(crate) fn new(roots: RootCertStore) -> Result<Client, String> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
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

/// The system's authorities, and those in the PEM `files`.
pub(crate) fn roots(files: &[PathBuf]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    for file in files {
        let pem = std::fs::read(file);
        let pem = pem.map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        // The host reads the same files, and does not start if one is not valid.
        let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&pem);
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
    }
    Ok(roots)
}

/// The innermost cause, since the outer ones say only "client error".
pub(crate) fn cause(mut error: &dyn Error) -> String {
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}
