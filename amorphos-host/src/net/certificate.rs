//! Certificates and keys from PEM. A renewal that cannot be used leaves the old certificate serving.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use amorphos_core::HostName;
use parking_lot::RwLock;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// Certificates or a key in PEM form, in a file or in memory.
#[derive(Clone)]
pub struct Pem(Source);

#[derive(Clone)]
enum Source {
    File(PathBuf),
    Text(String),
}

impl Pem {
    /// PEM that is read from `path` when the host starts.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Source::File(path.into()))
    }

    /// PEM that is at hand.
    pub fn text(pem: impl Into<String>) -> Self {
        Self(Source::Text(pem.into()))
    }

    pub(crate) fn is_file(&self) -> bool {
        matches!(self.0, Source::File(_))
    }

    fn read(&self) -> Result<Vec<u8>, String> {
        let bytes = match &self.0 {
            Source::Text(text) => text.clone().into_bytes(),
            Source::File(path) => std::fs::read(path).map_err(|error| {
                format!(
                    "cannot read {self}: {error}; check the path, and that this user may read it"
                )
            })?,
        };
        Ok(bytes
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&bytes)
            .to_vec())
    }

    pub(crate) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        match CertificateDer::pem_slice_iter(&self.read()?).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            Ok(_) => Err(format!(
                "{self} holds no certificate; it needs a BEGIN CERTIFICATE block"
            )),
            Err(error) => Err(format!("{self} is not valid PEM: {error}")),
        }
    }

    pub(crate) fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_slice(&self.read()?).map_err(|_| {
            format!("{self} holds no private key; it needs an unencrypted BEGIN PRIVATE KEY block")
        })
    }
}

/// Names the file, and never shows the text, which may be a key.
impl fmt::Display for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Source::File(path) => write!(f, "{}", path.display()),
            Source::Text(_) => f.write_str("the PEM text given"),
        }
    }
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pem({self})")
    }
}

/// The host's certificate, which can be replaced while it is being served.
#[derive(Debug)]
pub(crate) struct Certificate {
    name: HostName,
    pub(crate) chain: Pem,
    key: Pem,
    provider: Arc<CryptoProvider>,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    pub(crate) fn load(
        name: HostName,
        chain: Pem,
        key: Pem,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let current = RwLock::new(certified(&name, &chain, &key, &provider)?);
        Ok(Self {
            name,
            chain,
            key,
            provider,
            current,
        })
    }

    /// Takes up a renewed certificate, and says whether there was one. After an error, as between
    /// the writing of the two files, the old one stays in use.
    pub(crate) fn reload(&self) -> Result<bool, String> {
        if self.chain.certificates()? == self.current.read().cert {
            return Ok(false);
        }
        *self.current.write() = certified(&self.name, &self.chain, &self.key, &self.provider)?;
        Ok(true)
    }
}

fn certified(
    name: &HostName,
    chain: &Pem,
    key: &Pem,
    provider: &CryptoProvider,
) -> Result<Arc<CertifiedKey>, String> {
    let certificates = chain.certificates()?;
    let leaf = ParsedCertificate::try_from(&certificates[0])
        .map_err(|error| format!("the first certificate in {chain} cannot be read: {error}"))?;
    let server_name =
        ServerName::try_from(name.host()).map_err(|error| format!("{name}: {error}"))?;
    rustls::client::verify_server_name(&leaf, &server_name).map_err(|error| {
        format!(
            "the certificate in {chain} is for another name ({error}); get one for {}, or correct \
             `name`, and put the host's own certificate before its chain",
            name.host()
        )
    })?;
    CertifiedKey::from_der(certificates, key.private_key()?, provider).map(Arc::new).map_err(|error| {
        format!("the key in {key} does not fit the certificate in {chain} ({error}); give the key that it was issued for")
    })
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.current.read()))
    }
}
