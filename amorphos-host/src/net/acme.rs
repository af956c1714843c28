//! Whom a host orders its certificate from. Nothing is ordered without agreement to the terms.

use std::fmt;

use amorphos_core::HostName;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

/// How to get the host's certificate from an authority, by ACME. Needs the cargo feature `acme`.
///
/// ```
/// # use amorphos_host::{Config, net::Acme};
/// let config = Config::new("a.example".parse()?)
///     .listen("[::]:443".parse()?)
///     .data_dir("data")
///     .acme(Acme::new("admin@a.example").agree_to_terms());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Acme {
    contact: String,
    agrees_to_terms: bool,
    pub(crate) directory: String,
    external_account: Option<(String, String)>,
}

impl Acme {
    /// Orders from Let's Encrypt, giving it `contact`, an email address.
    pub fn new(contact: impl Into<String>) -> Self {
        Self {
            contact: contact.into(),
            agrees_to_terms: false,
            directory: LETS_ENCRYPT.into(),
            external_account: None,
        }
    }

    /// Agrees to the authority's terms of service. A host does not start without this.
    #[must_use]
    pub fn agree_to_terms(mut self) -> Self {
        self.agrees_to_terms = true;
        self
    }

    /// Orders from the authority whose directory is at `url`. If it is a private one, the host must
    /// [`trust`](crate::Config::trust) it.
    #[must_use]
    pub fn directory(mut self, url: impl Into<String>) -> Self {
        self.directory = url.into();
        self
    }

    /// Registers under an account that the authority has given beforehand, as some insist. `key` is
    /// its MAC key, in base64.
    #[must_use]
    pub fn external_account(mut self, id: impl Into<String>, key: impl Into<String>) -> Self {
        self.external_account = Some((id.into(), key.into()));
        self
    }

    /// The contact as a URL.
    pub(crate) fn mailto(&self) -> String {
        let address = self.contact.trim();
        format!("mailto:{}", address.trim_start_matches("mailto:"))
    }

    pub(crate) fn external_key(&self) -> Result<Option<(&str, Vec<u8>)>, &'static str> {
        let Some((id, key)) = &self.external_account else {
            return Ok(None);
        };
        let key = key.trim().trim_end_matches('=');
        let key = BASE64.decode(key.replace('+', "-").replace('/', "_"));
        let key = key.map_err(|_| "the external account's key is not base64; copy it again")?;
        Ok(Some((id.trim(), key)))
    }

    /// Finds what no authority need be asked about, and gives the host of the directory.
    pub(crate) fn check(&self, name: &HostName) -> Result<HostName, String> {
        if !self.agrees_to_terms {
            return Err(
                "the authority wants agreement to its terms: read them, and set `agree-to-terms`"
                    .into(),
            );
        }
        let mailto = self.mailto();
        let is_odd = |c: char| c.is_whitespace() || "<>,?".contains(c);
        let parts: Vec<_> = mailto["mailto:".len()..].split('@').collect();
        if parts.len() != 2 || parts.contains(&"") || mailto.contains(is_odd) {
            return Err(format!(
                "the contact {:?} is not one email address; write it like admin@a.example",
                self.contact
            ));
        }
        if name.ip().is_some() || name.is_loopback() && self.directory == LETS_ENCRYPT {
            return Err(format!(
                "{} is not a public DNS name; give the host one, or give it `cert` and `key`",
                name.host()
            ));
        }
        self.external_key()?;
        let host = https_host(&self.directory.parse().unwrap_or_default());
        host.ok_or_else(|| {
            format!(
                "the directory {:?} is not an https URL; write it like {LETS_ENCRYPT}",
                self.directory
            )
        })
    }
}

/// The host of `url`, if that is an `https` one.
pub(crate) fn https_host(url: &http::Uri) -> Option<HostName> {
    let authority = url
        .authority()
        .filter(|_| url.scheme_str() == Some("https"));
    authority?.as_str().parse().ok()
}

/// Leaves out the external account's key.
impl fmt::Debug for Acme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acme")
            .field("directory", &self.directory)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_that_no_authority_would_take_are_refused_beforehand() {
        let agreed = |contact| Acme::new(contact).agree_to_terms();
        let good = agreed(" mailto:ada@a.example\n");
        assert_eq!(good.mailto(), "mailto:ada@a.example");
        let check = |acme: &Acme, name: &str| acme.check(&name.parse().unwrap());
        assert_eq!(
            check(&good, "a.example").unwrap().as_str(),
            "acme-v02.api.letsencrypt.org"
        );
        let private = good.clone().directory("https://ca.example:9000/acme");
        assert_eq!(check(&private, "localhost").unwrap().port(), 9000);
        for (acme, name, words) in [
            (Acme::new("ada@a.example"), "a.example", "agree-to-terms"),
            (agreed("ada"), "a.example", "email"),
            (agreed("Ada <ada@a.example>"), "a.example", "email"),
            (good.clone(), "localhost:8443", "public DNS name"),
            (private, "192.0.2.1", "public DNS name"),
            (
                good.clone().directory("http://ca.example/"),
                "a.example",
                "https",
            ),
            (good.clone().directory("not a URL"), "a.example", "https"),
            (good.external_account("id", "?"), "a.example", "base64"),
        ] {
            assert!(check(&acme, name).unwrap_err().contains(words), "{words}");
        }
    }
}
