//! Which servers are trusted. Below `sslmode=verify-ca`, any is. From there on the public authorities
//! decide, unless there is an `sslrootcert`. As with libpq, its certificates are then the only
//! authorities, and a server's own certificate may call itself one, as `openssl req -x509` makes them.

use der::asn1::{AnyRef, BitStringRef};
use der::{Decode, Encode, Reader, SliceReader};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::url::SslMode;

#[derive(Debug)]
pub(super) struct Trust {
    roots: RootCertStore,
    /// What `sslrootcert` holds.
    listed: Vec<CertificateDer<'static>>,
    mode: SslMode,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(
        listed: Vec<CertificateDer<'static>>,
        mode: SslMode,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        if listed.is_empty() {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        for certificate in &listed {
            roots.add(certificate.clone())?;
        }
        Ok(Self {
            roots,
            listed,
            mode,
            algorithms,
        })
    }

    fn vouches_directly(&self, leaf: &CertificateDer<'_>) -> bool {
        let is_issuer = |root| self.has_signed(root, leaf) == Some(true);
        let is_private = !self.listed.is_empty();
        self.listed.contains(leaf) || (is_private && self.roots.roots.iter().any(is_issuer))
    }

    /// Reads both as section 4.1 of RFC 5280 lays them out.
    fn has_signed(&self, root: &TrustAnchor<'_>, leaf: &[u8]) -> Option<bool> {
        let [signed, algorithm, signature] = fields(AnyRef::from_der(leaf).ok()?.value())?[..]
        else {
            return None;
        };
        let [key_algorithm, key] = fields(&root.subject_public_key_info)?[..] else {
            return None;
        };
        let (key, signature) = (bits(key)?, bits(signature)?);
        let signed = signed.to_der().ok()?;
        let is_signed = self.algorithms.all.iter().any(|known| {
            *known.signature_alg_id() == *algorithm.value()
                && *known.public_key_alg_id() == *key_algorithm.value()
                && known.verify_signature(key, &signed, signature).is_ok()
        });
        // Constraints are not checked here, so an authority that has any is not taken at its word.
        Some(is_signed && root.name_constraints.is_none())
    }
}

fn fields(bytes: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut fields) = (SliceReader::new(bytes).ok()?, Vec::new());
    while !reader.is_finished() {
        fields.push(reader.decode().ok()?);
    }
    Some(fields)
}

fn bits(field: AnyRef<'_>) -> Option<&[u8]> {
    field.decode_as::<BitStringRef<'_>>().ok()?.as_bytes()
}

/// rustls gives this reason only as text, and only for a certificate that is in date.
fn is_only_an_authority(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if other.to_string().contains("CaUsedAsEndEntity"))
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.mode < SslMode::VerifyCa {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(leaf)?;
        let (roots, algorithms) = (&self.roots, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms) {
            Err(error) if is_only_an_authority(&error) && self.vouches_directly(leaf) => {}
            chained => chained?,
        }
        if self.mode == SslMode::VerifyFull {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
