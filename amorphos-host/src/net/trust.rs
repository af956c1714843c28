//! Which servers' certificates are trusted: those with a chain to a trusted authority, and those
//! that the operator has listed themselves. Name and dates are checked for both.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, OtherError, RootCertStore, SignatureScheme};

use super::Pem;
use super::x509::Facts;

pub(super) static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Faults that rustls would report obscurely, or as another.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Fault {
    #[error("its certificate is self-signed")]
    SelfSigned,
    #[error("its RSA key of {0} bits is too short")]
    ShortKey(usize),
    #[error("its certificate is of X.509 version 1, which cannot name a host")]
    Version1,
    #[error("its certificate cannot be verified, since this machine's trust store is empty")]
    NoSystemRoots,
}

impl Fault {
    pub(super) fn within(error: &rustls::Error) -> Option<&Self> {
        match error {
            rustls::Error::InvalidCertificate(CertificateError::Other(other)) => {
                other.0.downcast_ref()
            }
            _ => None,
        }
    }

    pub(super) fn advice(&self) -> &'static str {
        match self {
            Self::SelfSigned => {
                "get a certificate from an authority, or add this very one to `ca` under [tls]"
            }
            Self::ShortKey(_) => "make a key of 2,048 bits or more, and get a certificate for it",
            Self::Version1 => "issue the certificate again, with the name in a subjectAltName",
            Self::NoSystemRoots => {
                "install this machine's ca-certificates package, or set SSL_CERT_FILE, and restart; \
                 for a private authority, serve the full chain and add it to `ca` under [tls]"
            }
        }
    }
}

impl From<Fault> for rustls::Error {
    fn from(fault: Fault) -> Self {
        CertificateError::Other(OtherError(Arc::new(fault))).into()
    }
}

#[derive(Debug)]
pub(super) struct Trust {
    roots: RootCertStore,
    has_system_roots: bool,
    listed: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(
        system: RootCertStore,
        trusted: &[Pem],
        provider: &CryptoProvider,
    ) -> Result<Self, String> {
        let mut trust = Self {
            has_system_roots: !system.is_empty(),
            roots: system,
            listed: Vec::new(),
            algorithms: provider.signature_verification_algorithms,
        };
        for pem in trusted {
            for certificate in pem.certificates()? {
                let added = trust.roots.add(certificate.clone());
                added.map_err(|error| format!("cannot trust {pem}: {error}"))?;
                trust.listed.push(certificate);
            }
        }
        Ok(trust)
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let facts = Facts::of(leaf);
        if let Some(bits) = facts.as_ref().and_then(|facts| facts.short_rsa_bits) {
            return Err(Fault::ShortKey(bits).into());
        }
        if facts.as_ref().is_some_and(|facts| facts.is_version_1) {
            return Err(Fault::Version1.into());
        }
        let parsed = ParsedCertificate::try_from(leaf)?;
        let (roots, algorithms) = (&self.roots, self.algorithms.all);
        let chained =
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms);
        match (chained, facts.filter(|facts| facts.is_self_issued)) {
            (Ok(()), _) => {}
            // Most call themselves authorities, which rustls lets no server do.
            (Err(_), Some(self_signed)) => {
                let now = UNIX_EPOCH + Duration::from_secs(now.as_secs());
                if !self.listed.contains(leaf) {
                    return Err(Fault::SelfSigned.into());
                } else if now < *self_signed.validity.start() {
                    return Err(CertificateError::NotValidYet.into());
                } else if now > *self_signed.validity.end() {
                    return Err(CertificateError::Expired.into());
                }
            }
            (Err(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)), None)
                if !self.has_system_roots =>
            {
                return Err(Fault::NoSystemRoots.into());
            }
            (Err(error), None) => return Err(error),
        }
        verify_server_name(&parsed, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
