//! The host's certificate, ordered from an authority by ACME. Everything about it is in the database,
//! so replicas share it, and a restart neither orders again nor forgets to wait.

mod client;
mod order;
mod records;
mod renewer;
mod schedule;
mod settings;
mod validation;

use amorphos_core::HostName;
use client::Client;
use renewer::Renewer;

use crate::base::StartError;
use crate::config::Config;
use crate::net::{Acme, Dialer};
use crate::rpc::Setup;

impl Config {
    /// Orders the certificate from an authority and renews it, in place of being given one. The
    /// authority checks the name, or the endpoint, by a TLS connection to its port 443. The account
    /// and keys are kept in the database. The host starts without waiting for its first certificate:
    /// [`Tls::expires`](crate::net::Tls::expires) is `None` until then.
    #[must_use]
    pub fn acme(mut self, acme: Acme) -> Self {
        self.settings.insert(acme);
        self.orders_certificate = true;
        self
    }
}

/// The settings, if there are any, with the host of the authority's directory.
pub(crate) fn check(config: &Config) -> Result<Option<(&Acme, HostName)>, StartError> {
    let Some(acme) = config.settings.get::<Acme>() else {
        return Ok(None);
    };
    let checked = if config.certificate.is_some() {
        Err("the host is given a certificate too; keep one of the two".into())
    } else if config.behind_proxy {
        Err("with `behind-proxy`, the authority would reach only the proxy; have that get the certificate".into())
    } else {
        acme.check(config.served_name())
    };
    Ok(Some((acme, checked.map_err(|problem| unusable(&problem))?)))
}

fn unusable(problem: &str) -> StartError {
    StartError::Config(format!("cannot use ACME: {problem}"))
}

pub(crate) async fn install(setup: &mut Setup<'_>) -> Result<(), StartError> {
    let (config, storage, tls) = (setup.config, setup.storage(), &setup.engine.tls);
    let Some((acme, directory)) = check(config)? else {
        return Ok(());
    };
    if !storage.exists() && config.data_dir.is_none() {
        return Err(unusable(
            "the account and the certificate must outlast a restart; set `Config::data_dir`",
        ));
    }
    let name = config.served_name();
    let client = Client::new(directory, config.policy.clone(), |policy| {
        let (proxy, resolve) = (config.proxy.clone(), config.resolve.clone());
        let timeout = config.limits.handshake_timeout;
        Dialer::new(tls.clone(), policy, proxy, resolve, timeout)
    });
    let renewer = Renewer::open(acme.clone(), name, client, storage.open().await?, tls).await?;
    setup.spawn_at_start(renewer.run());
    Ok(())
}
