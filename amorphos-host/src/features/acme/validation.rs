//! Answers an authority's TLS-ALPN-01 validation, as in RFC 8737. Only a client that asks for it by
//! name sees the challenge's certificate, and its connection carries nothing else.

use std::io;
use std::sync::Arc;

use amorphos_core::HostName;
use async_trait::async_trait;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::Acceptor;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::AsyncWriteExt;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use super::records::Records;
use crate::net::{Handshake, Socket};

const PROTOCOL: &[u8] = b"acme-tls/1";

pub(super) struct Validation {
    pub(super) name: HostName,
    pub(super) records: Arc<Records>,
}

#[async_trait]
impl Handshake for Validation {
    /// Shakes hands by `usual`, unless the client has come to validate. That ends in an error.
    async fn accept(
        &self,
        socket: Socket,
        usual: &Arc<ServerConfig>,
    ) -> io::Result<TlsStream<Socket>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let offered = start.client_hello().alpn();
        if !offered.is_some_and(|protocols| protocols.eq([PROTOCOL])) {
            return start.into_stream(Arc::clone(usual)).await;
        }
        let Some(digest) = self.records.challenge().await else {
            return Err(io::Error::other(
                "it came to validate, but no order is under way",
            ));
        };
        let config = self.config(&digest, Arc::clone(usual.crypto_provider()));
        let mut stream = start.into_stream(config.map_err(io::Error::other)?).await?;
        _ = stream.shutdown().await;
        Err(io::Error::other("it only came to validate"))
    }
}

impl Validation {
    fn config(
        &self,
        digest: &[u8; 32],
        provider: Arc<CryptoProvider>,
    ) -> Result<Arc<ServerConfig>, Box<dyn std::error::Error + Send + Sync>> {
        let key = KeyPair::generate()?;
        let mut params = CertificateParams::new([self.name.host().to_owned()])?;
        params.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
        let chain = vec![params.self_signed(&key)?.into()];
        let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
        // Put together unchecked, since rustls cannot read a certificate with that extension.
        let certified = CertifiedKey::new(chain, provider.key_provider.load_private_key(key)?);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(certified)));
        config.alpn_protocols = vec![PROTOCOL.into()];
        Ok(Arc::new(config))
    }
}
