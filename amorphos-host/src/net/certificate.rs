//! The host's own certificate. A renewal that cannot be used leaves the old certificate serving.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use amorphos_core::HostName;
use parking_lot::RwLock;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::Pem;
use super::x509::{Facts, LEAST_RSA_BITS};

/// How long before its end a certificate is warned of, or a quarter of its life if that is less.
/// Renewals usually come at a third.
const WARN_AHEAD: Duration = Duration::from_secs(14 * 24 * 60 * 60);

/// A certificate that is for the host's name, with the key that fits it.
#[derive(Debug)]
pub(crate) struct Loaded(Arc<CertifiedKey>);

impl Loaded {
    pub(crate) fn validity(&self) -> Option<RangeInclusive<SystemTime>> {
        Some(Facts::of(self.0.cert.first()?)?.validity)
    }
}

/// The orders that have failed since the last certificate came.
#[derive(Clone, Debug, Default)]
pub(crate) struct Failures {
    pub(crate) count: u32,
    pub(crate) cause: String,
}

/// The host's certificate, which can be replaced while it is being served.
#[derive(Debug)]
pub(crate) struct Certificate {
    pub(crate) name: HostName,
    /// The chain and the key, unless they are ordered from an authority.
    given: Option<(Pem, Pem)>,
    provider: Arc<CryptoProvider>,
    /// `None` until the first order is done.
    current: RwLock<Option<Loaded>>,
    failures: RwLock<Failures>,
}

impl Certificate {
    pub(super) fn new(
        name: HostName,
        given: Option<(Pem, Pem)>,
        provider: Arc<CryptoProvider>,
    ) -> Self {
        Self {
            name,
            given,
            provider,
            current: RwLock::default(),
            failures: RwLock::default(),
        }
    }

    pub(crate) fn check(&self, chain: &Pem, key: &Pem) -> Result<Loaded, String> {
        certified(&self.name, chain, key, &self.provider).map(Loaded)
    }

    pub(crate) fn serve(&self, loaded: Loaded) {
        *self.current.write() = Some(loaded);
    }

    pub(super) fn is_in_files(&self) -> bool {
        self.given
            .as_ref()
            .is_some_and(|(chain, _)| chain.is_file())
    }

    /// Takes up the certificate that was given, and says whether it is new. After an error, as
    /// between the writing of the two files, the old one stays in use.
    pub(super) fn reload(&self) -> Result<bool, String> {
        let Some((chain, key)) = &self.given else {
            return Ok(false);
        };
        let found = own_first(&self.name, chain)?;
        if matches!(&*self.current.read(), Some(Loaded(current)) if current.cert == found) {
            return Ok(false);
        }
        self.serve(self.check(chain, key)?);
        Ok(true)
    }

    /// `None` unless it is ordered.
    pub(crate) fn failures(&self) -> Option<Failures> {
        self.given.is_none().then(|| self.failures.read().clone())
    }

    #[cfg(feature = "acme")]
    pub(crate) fn note_failures(&self, count: u32, cause: &str) {
        let cause = cause.to_owned();
        *self.failures.write() = Failures { count, cause };
    }

    fn validity(&self) -> Option<RangeInclusive<SystemTime>> {
        self.current.read().as_ref()?.validity()
    }

    pub(crate) fn expires(&self) -> Option<SystemTime> {
        Some(*self.validity()?.end())
    }

    pub(super) fn expiry_warning(&self, now: SystemTime) -> Option<String> {
        let what = running_out(&self.validity()?, now)?;
        let (whose, cure) = match &self.given {
            Some((chain, _)) => (format!("in {chain}"), "renew it"),
            None => (
                "from the ACME authority".into(),
                "if no renewal follows, `amorphos inspect` on this host's name says why",
            ),
        };
        Some(format!(
            "the certificate {whose} {what}, and no peer can connect without a valid one; {cure}"
        ))
    }
}

fn running_out(validity: &RangeInclusive<SystemTime>, now: SystemTime) -> Option<String> {
    let (start, end) = (*validity.start(), *validity.end());
    let ahead = WARN_AHEAD.min(end.duration_since(start).unwrap_or_default() / 4);
    let date = httpdate::fmt_http_date;
    match end.duration_since(now) {
        Err(_) => Some(format!("has expired, on {}", date(end))),
        Ok(left) if left <= ahead => Some(format!("expires soon, on {}", date(end))),
        Ok(_) if now < start => Some(format!("is not valid until {}", date(start))),
        Ok(_) => None,
    }
}

/// The certificates in `chain`, with the one for `name` first wherever it stood.
fn own_first(name: &HostName, chain: &Pem) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut certificates = chain.certificates()?;
    let server_name =
        ServerName::try_from(name.host()).map_err(|error| format!("{name}: {error}"))?;
    let check =
        |certificate: &CertificateDer<'_>| {
            let parsed = ParsedCertificate::try_from(certificate).map_err(|error| {
            match Facts::of(certificate).is_some_and(|facts| facts.is_version_1) {
                true => format!(
                    "the certificate in {chain} is of X.509 version 1; issue it again, with the \
                     name in a subjectAltName"
                ),
                false => format!("the first certificate in {chain} cannot be read: {error}"),
            }
        })?;
            rustls::client::verify_server_name(&parsed, &server_name).map_err(|error| {
            format!(
                "the certificate in {chain} is for another name ({error}); get one for {}, with \
                 that name in its subjectAltName, or correct `name` or `endpoint`",
                name.host()
            )
        })
        };
    match certificates.iter().position(|one| check(one).is_ok()) {
        Some(own) => certificates[..=own].rotate_right(1),
        None => check(&certificates[0])?,
    }
    Ok(certificates)
}

fn certified(
    name: &HostName,
    chain: &Pem,
    key: &Pem,
    provider: &CryptoProvider,
) -> Result<Arc<CertifiedKey>, String> {
    let certificates = own_first(name, chain)?;
    if let Some(bits) = Facts::of(&certificates[0]).and_then(|facts| facts.short_rsa_bits) {
        return Err(format!(
            "the RSA key of the certificate in {chain} is too short, at {bits} bits; make one of \
             {LEAST_RSA_BITS} bits or more, and get a certificate for it"
        ));
    }
    let certified = CertifiedKey::from_der(certificates, key.private_key()?, provider);
    certified.map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => format!(
            "the key in {key} does not fit the certificate in {chain} ({error}); give the key that \
             it was issued for"
        ),
        _ => format!(
            "the key in {key} is damaged, too short or of an unknown kind ({error}); use RSA of \
             {LEAST_RSA_BITS} bits or more, ECDSA on a NIST curve, or Ed25519"
        ),
    })
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.current.read().as_ref()?.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::DAY;

    #[test]
    fn a_certificate_is_warned_of_once_its_renewal_is_overdue() {
        let day = |number: u32| SystemTime::UNIX_EPOCH + DAY * number;
        let warning = |life: u32, today| running_out(&(day(10)..=day(10 + life)), day(today));
        assert_eq!((warning(90, 85), warning(6, 14)), (None, None));
        for (life, today, words) in [
            (90, 87, "expires soon, on Sat, 11 Apr 1970"),
            (6, 15, "expires soon"),
            (90, 101, "has expired"),
            (90, 9, "not valid until"),
        ] {
            assert!(warning(life, today).unwrap().contains(words), "{words}");
        }
    }
}
