//! The task that does what the schedule says, and serves the certificate that is in the database.
//! Whatever fails, the one that it has stays in use.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use amorphos_core::HostName;
use amorphos_store::{Error, Store};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::client::Client;
use super::order::Authority;
use super::records::{Issued, Record, Records};
use super::schedule::{Failure, Found, LEASE, Plan, Seconds};
use super::validation::Validation;
use crate::base::clock;
use crate::net::{Acme, Certificate, Loaded, Pem, Tls};

/// How often a replica looks for what another has done.
const REPLICA_POLL: Seconds = 2;
/// A lone host only looks at the clock, which may be set.
const LONE_POLL: Seconds = 60;
const AFTER_STORE_ERROR: Duration = Duration::from_secs(5);

pub(super) struct Renewer {
    authority: Authority,
    certificate: Arc<Certificate>,
    is_shared: bool,
    version_at_start: i64,
    is_starting: bool,
    /// What was last read from the database, and its dates if it can be used.
    seen: Option<Issued>,
    validity: Option<Range<Seconds>>,
}

impl Renewer {
    /// Has `tls` serve the stored certificate for `name`, if there is one, and answer validations.
    pub(super) async fn open(
        acme: Acme,
        name: &HostName,
        client: Client,
        store: &Store,
        tls: &Tls,
    ) -> Result<Self, Error> {
        let records = Arc::new(Records::open(store.clone(), name.host(), &acme.directory).await?);
        let (record, earlier) = (records.load().await?, records.earlier().await?);
        let validation = Validation {
            name: name.clone(),
            records: records.clone(),
        };
        let mut renewer = Self {
            certificate: tls.serve(name, None, Some(Box::new(validation))),
            authority: Authority {
                acme,
                name: name.clone(),
                client,
                records,
            },
            is_shared: store.is_shared(),
            version_at_start: record.version,
            is_starting: true,
            seen: None,
            validity: None,
        };
        // After a change of authority, the old one's serves until the new one's has come.
        let usable = earlier
            .iter()
            .filter_map(|issued| renewer.load(issued).ok());
        if let Some((latest, _)) = usable.max_by_key(|(_, validity)| validity.end) {
            renewer.certificate.serve(latest);
        }
        renewer.follow(&record);
        Ok(renewer)
    }

    pub(super) async fn run(mut self) {
        let mut is_failing = false;
        loop {
            match self.step().await {
                Ok(wait) => {
                    is_failing = false;
                    let poll = if self.is_shared {
                        REPLICA_POLL
                    } else {
                        LONE_POLL
                    };
                    sleep(Duration::from_secs(wait.min(poll).unsigned_abs())).await;
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!(%error, "cannot renew the certificate without the database");
                    }
                    sleep(AFTER_STORE_ERROR).await;
                }
            }
        }
    }

    /// Gives the time until there may be more to do.
    async fn step(&mut self) -> Result<Seconds, Error> {
        let (mut record, now) = (self.authority.records.load().await?, clock::seconds());
        self.follow(&record);
        let found = match (record.version == self.version_at_start, self.is_shared) {
            (false, _) => Found::No,
            (true, false) => Found::Alone,
            (true, true) => Found::AmongReplicas,
        };
        let is_starting = std::mem::take(&mut self.is_starting);
        record.schedule = record.schedule.at(now);
        match record.schedule.plan(self.validity.as_ref(), found, now) {
            Plan::Wait(wait) => {
                if is_starting && record.schedule.failures > 0 {
                    let (error, retry_in) = (&record.schedule.cause, format!("{wait}s"));
                    tracing::warn!(
                        error,
                        retry_in,
                        "an earlier order has failed; waiting to order a certificate"
                    );
                }
                return Ok(wait);
            }
            Plan::Order => self.order(record).await?,
            Plan::Ask => self.ask(record).await?,
        }
        Ok(0)
    }

    fn load(&self, issued: &Issued) -> Result<(Loaded, Range<Seconds>), String> {
        let (chain, key) = (Pem::text(&issued.chain), Pem::text(&issued.key));
        let loaded = self.certificate.check(&chain, &key)?;
        let validity = loaded.validity().ok_or("its dates cannot be read")?;
        Ok((loaded, unix(*validity.start())..unix(*validity.end())))
    }

    fn follow(&mut self, record: &Record) {
        let schedule = &record.schedule;
        self.certificate
            .note_failures(schedule.failures, &schedule.cause);
        if self.seen == record.issued {
            return;
        }
        (self.seen, self.validity) = (record.issued.clone(), None);
        match self.seen.as_ref().map(|issued| self.load(issued)) {
            None => {}
            Some(Err(error)) => tracing::warn!(error, "cannot use the stored certificate"),
            Some(Ok((loaded, validity))) => {
                self.certificate.serve(loaded);
                self.validity = Some(validity);
                let expires = self.certificate.expires().map(httpdate::fmt_http_date);
                tracing::info!(
                    expires,
                    "now serving the certificate from the ACME authority"
                );
            }
        }
    }

    async fn order(&self, mut record: Record) -> Result<(), Error> {
        let Authority {
            records,
            name,
            acme,
            ..
        } = &self.authority;
        record.schedule.begin_order(clock::seconds());
        if !records.advance(&mut record).await? {
            return Ok(());
        }
        tracing::info!(
            name = name.host(),
            directory = acme.directory,
            "ordering a certificate"
        );
        let old = record.issued.take();
        let (done, mut ended) = oneshot::channel();
        let order = async { _ = done.send(self.authority.order(old.as_ref()).await) };
        let keep_lease = async {
            loop {
                match timeout(Duration::from_secs(LEASE.unsigned_abs() / 4), &mut ended).await {
                    Ok(ordered) => break ordered.expect("the order is not cancelled alone"),
                    Err(_) => {
                        record.schedule.go_on_ordering(clock::seconds());
                        // An order is worth finishing even if another replica has begun one too.
                        _ = records.advance(&mut record).await;
                    }
                }
            }
        };
        // Both write, so neither may stand still while the other waits for the database.
        let ((), ordered) = tokio::join!(order, keep_lease);
        let checked = ordered.and_then(|issued| match self.load(&issued) {
            Ok(loaded) => Ok((issued, loaded)),
            Err(cause) => Err(Failure {
                cause: format!("what the authority issued cannot be used: {cause}"),
                counts: true,
                retry_after: None,
            }),
        });
        let (spread, now) = (fastrand::i64(0..=1000), clock::seconds());
        match checked {
            Ok((issued, (loaded, validity))) => {
                record.schedule.succeed(&validity, spread, now);
                self.certificate.serve(loaded);
                // The authority issues only a few in a week, so this keeps trying to store it.
                while let Err(error) = records.keep(&issued, &record.schedule).await {
                    tracing::warn!(%error, "cannot store the new certificate");
                    sleep(AFTER_STORE_ERROR).await;
                }
            }
            Err(failure) => {
                let wait = record.schedule.fail(failure, spread, now);
                let (error, retry_in) = (&record.schedule.cause, format!("{wait}s"));
                match self.certificate.expires().map(httpdate::fmt_http_date) {
                    Some(expires) => tracing::warn!(
                        error,
                        retry_in,
                        expires,
                        "cannot renew the certificate; keeping the old one"
                    ),
                    None => tracing::warn!(
                        error,
                        retry_in,
                        "cannot get a certificate, and no peer can connect without one"
                    ),
                }
                records.advance(&mut record).await?;
            }
        }
        Ok(())
    }

    async fn ask(&self, mut record: Record) -> Result<(), Error> {
        let records = &self.authority.records;
        record.schedule.begin_asking(clock::seconds());
        let (true, Some(issued)) = (records.advance(&mut record).await?, &record.issued) else {
            return Ok(());
        };
        match self.authority.advice(issued).await {
            Ok((window, ask_after)) => {
                tracing::debug!(?window, "the authority has given renewal information");
                record.schedule.advise(window, ask_after, clock::seconds());
                records.advance(&mut record).await?;
            }
            Err(error) => tracing::debug!(%error, "there is no renewal information"),
        }
        Ok(())
    }
}

fn unix(time: SystemTime) -> Seconds {
    clock::as_millis(time.duration_since(UNIX_EPOCH).unwrap_or_default()) / 1000
}
