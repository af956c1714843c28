//! Checks the ACME settings. Those that could never get a certificate stop the start.

use amorphos_core::HostName;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use crate::net::Acme;

const LETS_ENCRYPT: &str = Acme::LETS_ENCRYPT;

impl Acme {
    /// The contact as a URL.
    pub(super) fn mailto(&self) -> String {
        let address = self.contact.trim();
        format!("mailto:{}", address.trim_start_matches("mailto:"))
    }

    pub(super) fn external_key(&self) -> Result<Option<(&str, Vec<u8>)>, &'static str> {
        let Some((id, key)) = &self.external_account else {
            return Ok(None);
        };
        let key = key.trim().trim_end_matches('=');
        let key = BASE64.decode(key.replace('+', "-").replace('/', "_"));
        let key = key.map_err(|_| "the external account's key is not base64; copy it again")?;
        Ok(Some((id.trim(), key)))
    }

    /// Finds what no authority need be asked about, and gives the host of the directory.
    pub(super) fn check(&self, name: &HostName) -> Result<HostName, String> {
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
pub(super) fn https_host(url: &http::Uri) -> Option<HostName> {
    let authority = url
        .authority()
        .filter(|_| url.scheme_str() == Some("https"));
    authority?.as_str().parse().ok()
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
