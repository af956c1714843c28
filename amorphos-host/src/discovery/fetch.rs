//! Fetches host information from the web, over HTTPS only.

use std::sync::Arc;

use amorphos_core::{HostInfo, HostInfoError, HostName};
use async_trait::async_trait;
use url::{Position, Url};

use super::Directory;
use crate::base::{Error, ErrorKind};
use crate::net::{Https, Reply};

pub(crate) const PATHS: [&str; 2] = ["/.amorphos", "/.well-known/amorphos"];
const MOST_REDIRECTS: usize = 5;

/// Finds host information where the protocol puts it: at the host's own name, over HTTPS.
pub(crate) struct Web {
    pub(crate) https: Arc<Https>,
    pub(crate) limit: usize,
}

#[async_trait]
impl Directory for Web {
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error> {
        self.read(host, &self.get(host).await?)
    }
}

impl Web {
    pub(crate) async fn get(&self, host: &HostName) -> Result<Reply, Error> {
        let mut redirects = 0;
        match self.follow(host, PATHS[0], &mut redirects).await? {
            reply if reply.status() == 404 => self.follow(host, PATHS[1], &mut redirects).await,
            reply => Ok(reply),
        }
    }

    async fn follow(
        &self,
        host: &HostName,
        path: &str,
        redirects: &mut usize,
    ) -> Result<Reply, Error> {
        let (mut at, mut path) = (host.clone(), path.to_owned());
        loop {
            let reply = self.https.get(&at, &path, self.limit).await?;
            if !matches!(reply.status(), 301 | 302 | 303 | 307 | 308) {
                return Ok(reply);
            }
            *redirects += 1;
            if *redirects > MOST_REDIRECTS {
                return Err(bad(
                    host,
                    &format!("it redirects more than {MOST_REDIRECTS} times"),
                ));
            }
            let location = reply.header("location").unwrap_or_default();
            (at, path) = redirect(&at, &path, location).ok_or_else(|| {
                bad(
                    host,
                    &format!("it redirects to {location:?}, which is not a plain HTTPS address"),
                )
            })?;
        }
    }

    pub(crate) fn read(&self, host: &HostName, reply: &Reply) -> Result<HostInfo, Error> {
        const ROUTE_IT: &str = "have the web server pass /.amorphos to the Amorphos host; many block \
            paths that start with a dot, or answer every path with a page";
        match reply.status() {
            200 if reply.cut => Err(bad(
                host,
                &format!("it is over the limit host-info-bytes of {}", self.limit),
            )),
            200 => HostInfo::parse(reply.body()).map_err(|error| match error {
                HostInfoError::Html => bad(host, &error.to_string()).with_advice(ROUTE_IT),
                _ => bad(host, &error.to_string()),
            }),
            status @ 502..=504 => {
                let message =
                    format!("{host} is down: its web server answers with status {status}");
                Err(Error::new(ErrorKind::Unreachable, message)
                    .with_advice("check that the host behind the proxy is running"))
            }
            status => Err(bad(host, &format!("the status is {status}")).with_advice(ROUTE_IT)),
        }
    }
}

fn bad(host: &HostName, problem: &str) -> Error {
    Error::new(
        ErrorKind::BadHostInfo,
        format!("no host information at https://{host}/.amorphos: {problem}"),
    )
}

fn redirect(host: &HostName, path: &str, location: &str) -> Option<(HostName, String)> {
    let url = Url::parse(&format!("https://{host}{path}"))
        .ok()?
        .join(location)
        .ok()?;
    if url.scheme() != "https" || location.is_empty() {
        return None;
    }
    let target = url[Position::BeforeUsername..Position::AfterPort]
        .parse()
        .ok()?;
    Some((
        target,
        url[Position::BeforePath..Position::AfterQuery].to_owned(),
    ))
}
