//! The conversations with the authority: an order, and a question about renewal. A failure comes
//! with its cure where one is known. When to have them is not decided here.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use amorphos_core::HostName;
use instant_acme::{
    Account, AccountBuilder, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error,
    ExternalAccountKey, Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use tokio::time::timeout;

use super::client::Client;
use super::records::{Issued, OpenOrder, Records};
use super::schedule::{Failure, Seconds};
use crate::base::clock;
use crate::net::{Acme, Pem};

/// The longest that an order may take.
const LIMIT: Duration = Duration::from_secs(600);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.3).timeout(LIMIT);
/// How long an order is taken up again, in place of a new one. Even if every download fails, that
/// keeps within five certificates a week.
const RESUMED_FOR: Seconds = 2 * 24 * 60 * 60;
/// The most that is kept of what the authority says.
const CAUSE_CHARS: usize = 600;

pub(super) struct Authority {
    pub(super) acme: Acme,
    pub(super) name: HostName,
    pub(super) client: Client,
    pub(super) records: Arc<Records>,
}

impl Authority {
    /// Gets a certificate, with a new key, to follow `old`.
    pub(super) async fn order(&self, old: Option<&Issued>) -> Result<Issued, Failure> {
        self.client.forget_refusal();
        let mut is_placed = false;
        let order = async {
            if let Some((order, key)) = self.resume().await? {
                return self.collect(order, key).await;
            }
            let order = self.place(old).await?;
            is_placed = true;
            let (order, key) = (self.validate(order).await?, KeyPair::generate());
            let key = key.map_err(other)?.serialize_pem();
            // Before the authority can issue, so that no failure from here on loses the certificate.
            let open = OpenOrder {
                url: order.url().to_owned(),
                key: key.clone(),
                placed_at: clock::seconds(),
            };
            self.records.keep_order(open).await.map_err(other)?;
            self.collect(order, key).await
        };
        let outcome = timeout(LIMIT, order).await;
        outcome
            .unwrap_or(Err(Error::Timeout(None)))
            .map_err(|error| Failure {
                counts: is_placed || kind(&error).is_some_and(|kind| !is_passing(kind)),
                retry_after: self.client.refusal().retry_after.map(seconds),
                cause: self.explain(&error),
            })
    }

    /// When it would have `issued` renewed, and how soon to ask again.
    pub(super) async fn advice(&self, issued: &Issued) -> Result<(Range<Seconds>, Seconds), Error> {
        let id = identifier(issued).ok_or("the certificate's identifier")?;
        let (account, _) = self.stored_account().await?.ok_or("an account")?;
        let (advice, ask_after) = account.renewal_info(&id).await?;
        let window = advice.suggested_window;
        let window = window.start.unix_timestamp()..window.end.unix_timestamp();
        Ok((window, seconds(ask_after)))
    }

    fn builder(&self) -> AccountBuilder {
        Account::builder_with_http(Box::new(self.client.clone()))
    }

    /// With the contact and the credentials as they are stored.
    async fn stored_account(&self) -> Result<Option<(Account, (String, String))>, Error> {
        let Some(stored) = self.records.account().await.map_err(other)? else {
            return Ok(None);
        };
        let Ok(credentials) = serde_json::from_str(&stored.1) else {
            return Ok(None);
        };
        let account = self.builder().from_credentials(credentials).await?;
        Ok(Some((account, stored)))
    }

    async fn register(&self) -> Result<Account, Error> {
        let contact = self.acme.mailto();
        let new = NewAccount {
            contact: &[&contact],
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let external = self.acme.external_key()?;
        let external = external.map(|(id, key)| ExternalAccountKey::new(id.into(), &key));
        let directory = self.acme.directory.clone();
        let created = self.builder().create(&new, directory, external.as_ref());
        let (account, credentials) = created.await?;
        let credentials = serde_json::to_string(&credentials)?;
        let kept = self.records.keep_account(&contact, &credentials).await;
        kept.map_err(other)?;
        tracing::info!(account = account.id(), "registered with the ACME authority");
        Ok(account)
    }

    /// The stored order and its key, if a certificate can still come of it.
    async fn resume(&self) -> Result<Option<(Order, String)>, Error> {
        let open = self.records.open_order().await.map_err(other)?;
        let is_recent = |open: &OpenOrder| (clock::seconds() - open.placed_at).abs() < RESUMED_FOR;
        let Some(OpenOrder { url, key, .. }) = open.filter(is_recent) else {
            return Ok(None);
        };
        let Some((account, _)) = self.stored_account().await? else {
            return Ok(None);
        };
        let mut order = match account.order(url).await {
            Ok(order) => order,
            Err(error) => {
                // The authority no longer knows the order, or the account that placed it.
                let is_gone = matches!(self.client.refusal().status, 400..=404 | 410)
                    && !matches!(kind(&error), Some("badNonce" | "userActionRequired"));
                return if is_gone { Ok(None) } else { Err(error) };
            }
        };
        let is_spoilt = matches!(
            order.state().status,
            OrderStatus::Pending | OrderStatus::Invalid
        );
        Ok((!is_spoilt).then_some((order, key)))
    }

    async fn place(&self, old: Option<&Issued>) -> Result<Order, Error> {
        let names = [Identifier::Dns(self.name.host().into())];
        let plain = NewOrder::new(&names);
        let Some((account, (contact, credentials))) = self.stored_account().await? else {
            return self.register().await?.new_order(&plain).await;
        };
        let wanted = self.acme.mailto();
        if contact != wanted {
            match account.update_contacts(&[&wanted]).await {
                Ok(()) => _ = self.records.keep_account(&wanted, &credentials).await,
                Err(error) => {
                    let error = self.explain(&error);
                    tracing::warn!(error, "cannot change the ACME account's contact");
                }
            }
        }
        // Naming the old one spares the rate limits, but authorities refuse that for many reasons.
        if let Some(id) = old.and_then(identifier) {
            match account.new_order(&NewOrder::new(&names).replaces(id)).await {
                Err(error) if kind(&error) != Some("rateLimited") && !self.client.must_wait() => {
                    tracing::debug!(%error, "ordering without naming the old certificate");
                }
                outcome => return outcome,
            }
        }
        match account.new_order(&plain).await {
            // The authority has lost the account, or somebody has closed it.
            Err(error) if matches!(kind(&error), Some("accountDoesNotExist" | "unauthorized")) => {
                self.register().await?.new_order(&plain).await
            }
            outcome => outcome,
        }
    }

    /// Answers the order's challenge, and gives the order once it is ready to be finalized.
    async fn validate(&self, mut order: Order) -> Result<Order, Error> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization?;
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
            let mut challenge = challenge.ok_or(Error::Unsupported("the challenge TLS-ALPN-01"))?;
            let digest = challenge.key_authorization().digest().as_ref().to_vec();
            self.records.offer(&digest).await.map_err(other)?;
            challenge.set_ready().await?;
        }
        match order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => Ok(order),
            Ok(_) => Err((failed_challenge(order).await).unwrap_or(other("the order is invalid"))),
            Err(error @ Error::Api(_)) if !self.client.must_wait() => {
                Err(failed_challenge(order).await.unwrap_or(error))
            }
            Err(error) => Err(error),
        }
    }

    /// Has the certificate for `key` issued, unless it has been, and fetches it.
    async fn collect(&self, mut order: Order, key: String) -> Result<Issued, Error> {
        if order.state().status == OrderStatus::Ready {
            let mut params = CertificateParams::new([self.name.host().into()]).map_err(other)?;
            params.distinguished_name = DistinguishedName::new();
            let request = KeyPair::from_pem(&key).and_then(|key| params.serialize_request(&key));
            order.finalize_csr(request.map_err(other)?.der()).await?;
        }
        let chain = order.poll_certificate(&POLLING).await?;
        Ok(Issued { chain, key })
    }

    fn explain(&self, error: &Error) -> String {
        let said = match error {
            Error::Api(problem) => {
                let detail = problem.detail.as_deref().unwrap_or("no reason given");
                format!(
                    "the authority says {}: {detail}",
                    kind(error).unwrap_or("no")
                )
            }
            Error::Json(_) => format!("its reply is not ACME ({error})"),
            _ => error.to_string(),
        };
        let host = self.name.host();
        let cure = match (kind(error), error) {
            (Some("connection" | "dns" | "tls" | "unauthorized" | "incorrectResponse"), _) => {
                format!(
                    "; every address of {host} must lead to this host on port 443, with no proxy that \
                 ends TLS on the way"
                )
            }
            (Some("caa"), _) => format!("; allow this authority in the CAA records of {host}"),
            (Some("invalidContact" | "unsupportedContact"), _) => "; correct `contact`".into(),
            (Some("rejectedIdentifier"), _) => "; correct `name` or `endpoint`".into(),
            (Some("externalAccountRequired"), _) => {
                "; set `external-account-id` and `external-account-key`".into()
            }
            (Some("userActionRequired"), _) => match self.client.refusal().instance {
                Some(page) => format!("; see what it wants at {}", one_line(&page)),
                None => "; ask the authority what it wants".into(),
            },
            (_, Error::Json(_)) => "; check `directory`".into(),
            _ => String::new(),
        };
        one_line(&said) + &cure
    }
}

/// The authority's words, cut and cleaned for the log.
fn one_line(said: &str) -> String {
    let plain = |c: char| if c.is_control() { ' ' } else { c };
    said.chars().take(CAUSE_CHARS).map(plain).collect()
}

/// An order need not say why it is invalid, but its challenge does.
async fn failed_challenge(mut order: Order) -> Option<Error> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let mut challenges = authorization.refresh().await.ok()?.challenges.iter();
    challenges.find_map(|challenge| challenge.error.clone().map(Error::Api))
}

/// The last part of a problem's type, as listed in section 6.7 of RFC 8555.
fn kind(error: &Error) -> Option<&str> {
    match error {
        Error::Api(problem) => problem.r#type.as_deref()?.rsplit(':').next(),
        _ => None,
    }
}

fn is_passing(kind: &str) -> bool {
    matches!(kind, "badNonce" | "serverInternal")
}

fn identifier(issued: &Issued) -> Option<CertificateIdentifier<'static>> {
    let chain = Pem::text(&issued.chain).certificates().ok()?;
    let id = CertificateIdentifier::try_from(chain.first()?).ok()?;
    Some(id.into_owned())
}

fn seconds(time: Duration) -> Seconds {
    time.as_secs().try_into().unwrap_or(Seconds::MAX)
}

fn other(error: impl ToString) -> Error {
    Error::Other(error.to_string().into())
}
