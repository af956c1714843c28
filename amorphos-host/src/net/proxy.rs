//! An outbound HTTP proxy, which carries connections by CONNECT. No error shows its credentials.

use std::fmt;
use std::io;

use amorphos_core::{HostList, HostName};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use url::Url;

use super::socket::USER_AGENT;
use crate::base::{Error, ErrorKind};

const HEAD_BYTES: u64 = 16 << 10;

/// An HTTP proxy for connections to other hosts. TLS runs through it, from end to end.
///
/// ```
/// # use amorphos_host::{Config, net::Proxy};
/// # use amorphos_core::HostList;
/// let proxy = Proxy::new("http://user:password@proxy.corp.example:3128")?;
/// let proxy = proxy.except(HostList::new(["*.corp.example"])?);
/// let config = Config::new("a.example".parse()?).proxy(proxy);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Proxy {
    pub(super) name: HostName,
    /// The whole header line, or nothing.
    authorization: String,
    exceptions: HostList,
}

/// Why a URL does not name a proxy. It does not quote the URL, which may hold a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the proxy's URL {0}; write it as http://host:port or http://user:password@host:port, with \
     special characters in the password percent-encoded"
)]
pub struct ProxyError(&'static str);

impl Proxy {
    /// The proxy at `http://[user:password@]host[:port]`.
    pub fn new(url: &str) -> Result<Self, ProxyError> {
        let url = Url::parse(url).map_err(|_| ProxyError("cannot be read"))?;
        if url.scheme() != "http" {
            return Err(ProxyError("does not start with http://"));
        }
        if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err(ProxyError("goes on after the port"));
        }
        let name = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port().unwrap_or(80)
        );
        let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let authorization = match credentials.as_str() {
            ":" => String::new(),
            _ => {
                let credentials: Vec<_> = percent_decode_str(&credentials).collect();
                format!(
                    "Proxy-Authorization: Basic {}\r\n",
                    BASE64.encode(credentials)
                )
            }
        };
        Ok(Self {
            name: name.parse().map_err(|_| ProxyError("has no valid host"))?,
            authorization,
            exceptions: HostList::none(),
        })
    }

    /// Has these hosts dialled directly.
    #[must_use]
    pub fn except(mut self, hosts: HostList) -> Self {
        self.exceptions = hosts;
        self
    }

    pub(super) fn carries(&self, host: &HostName) -> bool {
        !self.exceptions.contains(host)
    }

    /// Turns a connection to the proxy into one to `target`, which is `host:port`.
    pub(super) async fn tunnel(&self, socket: &mut TcpStream, target: &str) -> Result<(), Error> {
        let (cause, advice) = match self.ask(socket, target).await {
            Ok(200..300) => return Ok(()),
            Ok(status @ (401 | 407)) => (
                format!("it wants a user and password that it knows (status {status})"),
                "put the right ones in the proxy's URL",
            ),
            Ok(status @ 500..) => (
                format!("it cannot reach it (status {status})"),
                "check the name, that the host is running, and the proxy's log",
            ),
            Ok(status) => (
                format!("it refuses (status {status})"),
                "have the proxy allow CONNECT to this host and port, or make the host an exception",
            ),
            Err(error) => (
                error.to_string(),
                "check that the URL is that of an HTTP proxy",
            ),
        };
        let message = format!(
            "the proxy {} made no connection to {target}: {cause}",
            self.name
        );
        Err(Error::new(ErrorKind::Unreachable, message).with_advice(advice))
    }

    /// Gives the status. Nothing follows a head that agrees, since in TLS the client speaks first.
    async fn ask(&self, socket: &mut TcpStream, target: &str) -> io::Result<u16> {
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\nUser-Agent: {USER_AGENT}\r\n{}\r\n",
            self.authorization
        );
        socket.write_all(request.as_bytes()).await?;
        let mut lines = BufReader::new(socket.take(HEAD_BYTES)).split(b'\n');
        let mut line = async || {
            let line = lines.next_segment().await?;
            line.ok_or_else(|| io::Error::other("its reply broke off"))
        };
        let first = String::from_utf8_lossy(&line().await?).into_owned();
        let status = first
            .strip_prefix("HTTP/")
            .and_then(|rest| rest.split_whitespace().nth(1)?.parse().ok());
        let status = status.ok_or_else(|| io::Error::other("its reply is not HTTP"))?;
        while !line().await?.trim_ascii().is_empty() {}
        Ok(status)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxy")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
