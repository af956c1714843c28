//! A certificate authority for development, which nothing trusts unless it is told to.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints,
};

use crate::HostName;

const CERTIFICATE_BEGINS: &str = "-----BEGIN CERTIFICATE-----";

/// A certificate authority for development. Only hosts that are told to trust it do.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

/// A certificate and its key, both PEM.
#[non_exhaustive]
pub struct Issued {
    /// The certificate.
    pub certificate: String,
    /// Its private key.
    pub key: String,
}

/// What is needed to sign again with a stored key, so it must never change.
fn parameters() -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters
        .distinguished_name
        .push(DnType::CommonName, "Amorphos development authority");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

impl Authority {
    /// A new one that lives in memory, and can vouch for any name.
    pub fn new() -> io::Result<Self> {
        Self::generate(parameters())
    }

    fn generate(parameters: CertificateParams) -> io::Result<Self> {
        let key = KeyPair::generate().map_err(io::Error::other)?;
        let certificate = parameters
            .self_signed(&key)
            .map_err(io::Error::other)?
            .pem();
        Ok(Self {
            issuer: Issuer::new(parameters, key),
            certificate,
        })
    }

    /// This user's, made on first use and kept in `amorphos/dev-ca.pem` under `$XDG_DATA_HOME` or
    /// `~/.local/share`. It can vouch for loopback names only, so its key is of no use elsewhere.
    pub fn shared() -> io::Result<Self> {
        let folder = data_home().join("amorphos");
        let path = folder.join("dev-ca.pem");
        let open = || {
            if !path.exists() {
                create(&folder, &path)?;
            }
            let pem = std::fs::read_to_string(&path)?;
            let (key, _) = pem
                .split_once(CERTIFICATE_BEGINS)
                .ok_or_else(|| io::Error::other("it holds no certificate"))?;
            let issuer = Issuer::new(
                parameters(),
                KeyPair::from_pem(key).map_err(io::Error::other)?,
            );
            Ok(Self {
                issuer,
                certificate: pem[key.len()..].to_owned(),
            })
        };
        open().map_err(|error: io::Error| {
            let message = format!("cannot use the development authority {}: {error}; remove the file, or set XDG_DATA_HOME", path.display());
            io::Error::new(error.kind(), message)
        })
    }

    /// Its own certificate, as PEM, for hosts and clients to trust.
    pub fn certificate(&self) -> &str {
        &self.certificate
    }

    /// A new certificate for `host`.
    pub fn issue(&self, host: &HostName) -> io::Result<Issued> {
        let issue = || {
            let mut parameters = CertificateParams::new([host.host().to_owned()])?;
            parameters
                .distinguished_name
                .push(DnType::CommonName, "Amorphos development host");
            parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
            parameters.use_authority_key_identifier_extension = true;
            let key = KeyPair::generate()?;
            Ok(Issued {
                certificate: parameters.signed_by(&key, &self.issuer)?.pem(),
                key: key.serialize_pem(),
            })
        };
        issue().map_err(|error: rcgen::Error| io::Error::other(error))
    }
}

fn data_home() -> PathBuf {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let home = || {
        std::env::home_dir()
            .unwrap_or_default()
            .join(".local")
            .join("share")
    };
    variable("XDG_DATA_HOME")
        .or_else(|| variable("LOCALAPPDATA"))
        .unwrap_or_else(home)
}

/// Writes a new authority, readable by its owner alone, unless another process gets there first.
fn create(folder: &Path, path: &Path) -> io::Result<()> {
    let permitted_subtrees = vec![
        GeneralSubtree::DnsName("localhost".into()),
        GeneralSubtree::IpAddress(CidrSubnet::from_v4_prefix([127, 0, 0, 0], 8)),
        GeneralSubtree::IpAddress(CidrSubnet::from_v6_prefix(
            std::net::Ipv6Addr::LOCALHOST.octets(),
            128,
        )),
    ];
    let mut parameters = parameters();
    parameters.name_constraints = Some(NameConstraints {
        permitted_subtrees,
        excluded_subtrees: Vec::new(),
    });
    let authority = Authority::generate(parameters)?;
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    write!(
        file,
        "{}{}",
        authority.issuer.key().serialize_pem(),
        authority.certificate
    )?;
    match file.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
        _ => Ok(()),
    }
}

impl std::fmt::Debug for Authority {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Issued {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Issued")
            .field("certificate", &self.certificate)
            .finish_non_exhaustive()
    }
}
