//! Joins ACME to a host that is starting. Settings that could never get a certificate stop the start.

use super::Config;
use crate::base::StartError;
use crate::identity::acme::{Client, Renewer};
use crate::net::{Dialer, Tls};
use crate::storage::Storage;

/// The task that keeps `tls` supplied with a certificate, if the host is to order one.
pub(super) async fn open(
    config: &Config,
    storage: &Storage,
    tls: &mut Tls,
) -> Result<Option<Renewer>, StartError> {
    let Some(acme) = &config.acme else {
        return Ok(None);
    };
    let name = config.served_name();
    let checked = if config.certificate.is_some() {
        Err("the host is given a certificate too; keep one of the two".into())
    } else if config.behind_proxy {
        Err("with `behind-proxy`, the authority would reach only the proxy; have that get the certificate".into())
    } else if !storage.exists() && config.data_dir.is_none() {
        Err("the account and the certificate must outlast a restart; set `Config::data_dir`".into())
    } else {
        acme.check(name)
    };
    let directory =
        checked.map_err(|problem| StartError::Config(format!("cannot use ACME: {problem}")))?;
    let client = Client::new(directory, config.policy.clone(), |policy| {
        let (proxy, resolve) = (config.proxy.clone(), config.resolve.clone());
        let timeout = config.limits.handshake_timeout;
        Dialer::new(tls.clone(), policy, proxy, resolve, timeout)
    });
    let store = storage.open().await?;
    Ok(Some(
        Renewer::open(acme.clone(), name, client, store, tls).await?,
    ))
}
