//! Fetches host information from the web, over HTTPS only. Whatever is not host information leads
//! to the second path, and a failure names both.

use std::fmt::Display;
use std::sync::Arc;

use amorphos_core::{HostInfo, HostInfoError, HostName};
use async_trait::async_trait;
use url::{Position, Url};

use super::Directory;
use crate::base::{Error, ErrorKind};
use crate::net::{Https, Reached, Reply};

pub(crate) const PATHS: [&str; 2] = ["/.amorphos", "/.well-known/amorphos"];
const MOST_REDIRECTS: usize = 5;
/// The addresses of one name that a fetch tries.
const MOST_ADDRESSES: usize = 3;
const ROUTE_IT: &str = "have the web server pass /.amorphos to the Amorphos host; many block paths \
    that start with a dot, or answer every path with a page";

/// Finds host information where the protocol puts it: at the host's own name, over HTTPS.
pub(crate) struct Web {
    pub(crate) https: Arc<Https>,
    pub(crate) limit: usize,
}

#[async_trait]
impl Directory for Web {
    async fn fetch(&self, host: &HostName) -> Result<HostInfo, Error> {
        Ok(self.get(host).await?.0)
    }
}

impl Web {
    /// The information of `host`, and the reply that it came in.
    pub(crate) async fn get(&self, host: &HostName) -> Result<(HostInfo, Reply), Error> {
        let (mut tried, mut first_error) = (0, None);
        loop {
            let mut server = None;
            let error = match self.try_paths(host, &mut server).await {
                Ok(found) => return Ok(found),
                Err(error) if error.kind() == ErrorKind::Overloaded => return Err(error),
                Err(error) => first_error.get_or_insert(error),
            };
            tried += 1;
            let dialer = &self.https.dialer;
            let has_more = server.is_some_and(|server| {
                dialer.demote(host, server);
                tried < server.of.min(MOST_ADDRESSES)
            });
            if !has_more {
                return Err(error.clone());
            }
        }
    }

    /// Notes in `server` which of the name's addresses replied.
    async fn try_paths(
        &self,
        host: &HostName,
        server: &mut Option<Reached>,
    ) -> Result<(HostInfo, Reply), Error> {
        let mut errors = Vec::new();
        for path in PATHS {
            let reply = self.https.get(host, path, self.limit).await;
            let outcome = match reply {
                // It cannot be connected to, whatever the path.
                Err(error) if !error.may_have_been_delivered() => return Err(error),
                Err(error) => Err(error),
                Ok(reply) => {
                    *server = reply.server;
                    self.follow(host, path, reply).await
                }
            };
            match outcome.and_then(|reply| Ok((self.read(host, &reply)?, reply))) {
                Ok(found) => return Ok(found),
                Err(error) if error.kind() == ErrorKind::Overloaded => return Err(error),
                Err(error) => errors.push(error),
            }
        }
        let each = PATHS.iter().zip(&errors);
        let each: Vec<_> = each
            .map(|(path, error)| format!("{path}: {error}"))
            .collect();
        let telling = errors.iter().find(|error| error.advice() != Some(ROUTE_IT));
        let message = format!("no host information at {host}: {}", each.join("; "));
        Err(telling.unwrap_or(&errors[0]).clone().reworded(message))
    }

    async fn follow(&self, host: &HostName, path: &str, mut reply: Reply) -> Result<Reply, Error> {
        let (mut at, mut path, mut redirects) = (host.clone(), path.to_owned(), 0);
        while matches!(reply.status(), 301 | 302 | 303 | 307 | 308) {
            redirects += 1;
            if redirects > MOST_REDIRECTS {
                return Err(bad(format!(
                    "it redirects more than {MOST_REDIRECTS} times"
                )));
            }
            let location = reply.header("location").unwrap_or_default();
            (at, path) = redirect(&at, &path, location).ok_or_else(|| {
                bad(format!(
                    "it redirects to {location:?}, which is not a plain HTTPS address"
                ))
            })?;
            reply = self.https.get(&at, &path, self.limit).await?;
        }
        Ok(reply)
    }

    fn read(&self, host: &HostName, reply: &Reply) -> Result<HostInfo, Error> {
        if let Some(busy) = reply.busy(host) {
            return Err(busy);
        }
        match reply.status() {
            200 if reply.cut => Err(bad(format!(
                "it is over the limit host-info-bytes of {}",
                self.limit
            ))),
            200 => HostInfo::parse(reply.body()).map_err(|error| unreadable(reply, &error)),
            status @ 502..=504 => {
                let message =
                    format!("{host} is down: its web server answers with status {status}");
                Err(Error::new(ErrorKind::Unreachable, message)
                    .with_advice("check that the host behind the proxy is running"))
            }
            status => Err(bad(format!("the status is {status}")).with_advice(ROUTE_IT)),
        }
    }
}

fn bad(problem: impl Display) -> Error {
    Error::new(ErrorKind::BadHostInfo, problem)
}

fn unreadable(reply: &Reply, error: &HostInfoError) -> Error {
    let encoding = reply.header("content-encoding");
    match (
        encoding.filter(|name| !name.eq_ignore_ascii_case("identity")),
        error,
    ) {
        (Some(encoding), _) => bad(format!(
            "it is encoded as {encoding}, which was not asked for"
        ))
        .with_advice("have the web server send it uncompressed"),
        (None, HostInfoError::Html) => bad(error).with_advice(ROUTE_IT),
        _ if reply.broke_off => {
            Error::new(ErrorKind::Unreachable, format!("it broke off: {error}"))
        }
        _ => bad(error),
    }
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
