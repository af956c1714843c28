//! Whom a host orders its certificate from. Nothing is ordered without agreement to the terms.

use std::fmt;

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
    pub(crate) contact: String,
    pub(crate) agrees_to_terms: bool,
    pub(crate) directory: String,
    pub(crate) external_account: Option<(String, String)>,
}

impl Acme {
    pub(crate) const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

    /// Orders from Let's Encrypt, giving it `contact`, an email address.
    pub fn new(contact: impl Into<String>) -> Self {
        Self {
            contact: contact.into(),
            agrees_to_terms: false,
            directory: Self::LETS_ENCRYPT.into(),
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
}

/// Leaves out the external account's key.
impl fmt::Debug for Acme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acme")
            .field("directory", &self.directory)
            .finish_non_exhaustive()
    }
}
