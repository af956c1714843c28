//! Finds out, step by step, why a host cannot be reached. It uses no cache.

use std::time::{Duration, SystemTime};

use amorphos_core::{HostInfo, HostName, Packet, ProtocolInfo};
use futures_util::future::join_all;
use tokio::net::TcpStream;

use crate::base::{Error, ErrorKind};
use crate::discovery::within;
use crate::identity::assertion;
use crate::net::Reply;
use crate::peer::Link;
use crate::rpc::{Engine, Host};

const CLOCK_ALLOWANCE: Duration = Duration::from_secs(assertion::CLOCK_ALLOWANCE.unsigned_abs());

/// One step of [`Host::inspect`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// `name`, `dns`, `tcp`, `tls`, `host-info`, `host-name`, `clock`, `protocols`, or the name of a
    /// connection protocol.
    pub step: String,
    /// What was found, or what is wrong. The error's [advice](Error::advice) has the cure.
    pub outcome: Result<String, Error>,
}

#[derive(Default)]
struct Checks(Vec<Check>);

impl Checks {
    /// Notes a step, and gives its value if it passed.
    fn note<T>(
        &mut self,
        step: &str,
        outcome: Result<T, Error>,
        describe: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        let described = outcome.as_ref().map(describe).map_err(Error::clone);
        self.0.push(Check {
            step: step.to_owned(),
            outcome: described,
        });
        outcome.ok()
    }
}

impl Host {
    /// Checks the host called `name` as this one would reach it, using no cache, and really connects
    /// by each protocol that the two share. It stops at a failure that leaves nothing to go on
    /// with. A host can inspect its own name, to see itself as others do.
    pub async fn inspect(&self, name: &str) -> Vec<Check> {
        let mut checks = Checks::default();
        let keys = self.published_keys();
        self.engine().run_checks(name, &keys, &mut checks).await;
        checks.0
    }
}

impl Engine {
    async fn run_checks(
        &self,
        name: &str,
        keys: &[ProtocolInfo],
        checks: &mut Checks,
    ) -> Option<()> {
        let parsed = name
            .parse::<HostName>()
            .map_err(|error| Error::from(error).with_advice("write the name as host or host:port"));
        let allowed = parsed.and_then(|peer| self.admission.check(&peer).map(|()| peer));
        let peer = &checks.note("name", allowed, HostName::to_string)?;

        let dialer = &self.web.https.dialer;
        if let Some(ordered) = self.check_orders(peer) {
            checks.note("acme", ordered, String::clone);
        }
        let way = dialer
            .proxy_for(peer)
            .map_or("", |_| ", which is the proxy");
        let addresses = checks.note("dns", dialer.resolve(peer).await, |found| {
            list(found.iter()) + way
        })?;
        let has_others = addresses.len() > 1;
        let connected = |socket: &TcpStream| list(socket.peer_addr().iter());
        let socket = checks.note("tcp", dialer.connect(peer, addresses).await, |socket| {
            format!("connected to {}{way}", connected(socket))
        })?;
        let (address, valid) = (
            connected(&socket),
            format!("the certificate is valid for {}", peer.host()),
        );
        let handshake = match dialer.tls.connect(peer, socket).await {
            Ok(stream) => Ok(valid + &until(stream.expires)),
            Err(error) if has_others && dialer.dial(peer).await.is_ok() => Ok(format!(
                "{valid} at another address, but at {address} {error}"
            )),
            Err(error) => Err(error),
        };
        checks.note("tls", handshake, String::clone)?;

        let (web, names) = (&self.web, &self.protocols.names);
        let read = within(self.limits.host_info_timeout, peer, web.get(peer)).await;
        let (info, reply) = checks.note("host-info", read, |(info, _)| {
            let protocols = info
                .protocols()
                .iter()
                .map(|entry| format!("{} {}", entry.name().escape_debug(), entry.version()));
            format!(
                "Amorphos {}, with service protocols: {}",
                info.amorphos_version(),
                list(protocols)
            )
        })?;
        checks.note("host-name", check_name(peer, &info), String::clone);
        let lacks_keys = keys.iter().any(|entry| !info.protocols().contains(entry));
        if *peer == self.name && (lacks_keys || info.connections() != self.protocols.published()) {
            checks.note("published", Err::<String, _>(outdated(peer)), String::clone);
        }
        checks.note("clock", check_clock(&reply), String::clone);

        self.check_endpoint(peer, &info, checks).await?;

        let common = checks.note("protocols", self.protocols.common(peer, &info), |common| {
            format!(
                "in common: {}",
                list(common.iter().map(|(rank, _)| &names[*rank]))
            )
        })?;
        let attempts = common.into_iter().map(|(rank, offer)| async move {
            let version = offer.version().clone();
            let linked = async {
                let link = self.protocols.connect(peer, (rank, offer)).await?;
                self.check_packet_path(&*link).await?;
                self.peers.keep_if_two_way(peer, rank, link);
                Ok::<_, Error>(())
            };
            let outcome = match linked.await {
                // A host proves its name to itself, and then declines the link or the packet.
                Err(error) if error.is_unwelcome() && *peer == self.name => Ok(()),
                outcome => outcome,
            };
            (rank, version, outcome)
        });
        for (rank, version, outcome) in join_all(attempts).await {
            checks.note(&names[rank], outcome, |()| {
                format!("connected and accepted, version {version}")
            });
        }
        Some(())
    }

    async fn check_endpoint(
        &self,
        peer: &HostName,
        info: &HostInfo,
        checks: &mut Checks,
    ) -> Option<()> {
        // The connection protocols go by what the host itself has discovered.
        if self.discovery.endpoint(peer) != *info.endpoint().unwrap_or(peer) {
            _ = self.discovery.refresh(peer).await;
        }
        let Some(endpoint) = info.endpoint() else {
            return Some(());
        };
        let dialled = self.web.https.dialer.dial(endpoint).await;
        let described = checks.note("endpoint", dialled, |stream| {
            let until = until(stream.expires);
            format!("it takes connections at {endpoint}, whose certificate is valid{until}")
        });
        described.map(drop)
    }

    /// How the orders for our certificate are going, if `peer` is this host and it makes any.
    fn check_orders(&self, peer: &HostName) -> Option<Result<String, Error>> {
        let certificate = self.web.https.dialer.tls.certificate()?;
        let is_us = *peer == self.name || *peer == certificate.name;
        let (failures, expires) = (
            certificate.failures().filter(|_| is_us)?,
            certificate.expires(),
        );
        let state = match expires {
            Some(_) => format!("its certificate is valid{}", until(expires)),
            None => "it has no certificate yet".into(),
        };
        let failed = |message| Err(Error::new(ErrorKind::Tls, message));
        Some(match (failures.count, expires) {
            (0, Some(_)) => Ok(state),
            (0, None) => failed(format!("{state}; the first order is under way")),
            _ => failed(format!(
                "{state}, and the last order failed: {}",
                failures.cause
            ))
            .map_err(|error| {
                error.with_advice(
                    "it orders again by itself; once the cause is mended, a restart cuts the wait",
                )
            }),
        })
    }

    /// Sends an empty packet, unless packets go the way that the login went.
    async fn check_packet_path(&self, link: &dyn Link) -> Result<(), Error> {
        if link.is_two_way() {
            return Ok(());
        }
        let (packet, limit) = (
            Packet::from_messages(std::iter::empty()),
            self.limits.host_info_timeout,
        );
        let sent = tokio::time::timeout(limit, link.send(packet)).await;
        sent.unwrap_or_else(|_| {
            let message =
                format!("the login worked, but an empty packet had no reply within {limit:?}");
            Err(Error::new(ErrorKind::TimedOut, message))
        })
    }
}

fn until(expires: Option<SystemTime>) -> String {
    expires.map_or_else(String::new, |end| {
        format!(" until {}", httpdate::fmt_http_date(end))
    })
}

fn list(items: impl Iterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.map(|item| item.to_string()).collect();
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

fn check_name(peer: &HostName, info: &HostInfo) -> Result<String, Error> {
    match info.name() {
        None => Ok("it does not say what it calls itself".into()),
        Some(own) if own == peer => Ok(format!("it calls itself {own}")),
        Some(own) => {
            let message = format!("it calls itself {own}, so it drops what is addressed to {peer}");
            Err(Error::new(ErrorKind::BadHostInfo, message)
                .with_advice("set its `name` to what others reach it by, port included, or call it by its own name"))
        }
    }
}

fn outdated(us: &HostName) -> Error {
    let message = format!("{us} serves other keys or connection protocols than this host has");
    Error::new(ErrorKind::BadHostInfo, message).with_advice(
        "if it serves a copy, publish `amorphos info` again; if not, the name leads to another host",
    )
}

fn check_clock(reply: &Reply) -> Result<String, Error> {
    let Some(theirs) = reply
        .header("date")
        .and_then(|date| httpdate::parse_http_date(date).ok())
    else {
        return Ok("it does not tell its time".into());
    };
    let (offset, way) = match SystemTime::now().duration_since(theirs) {
        Ok(behind) => (behind, "behind"),
        Err(ahead) => (ahead.duration(), "ahead of"),
    };
    let found = format!("its clock is {} s {way} ours", offset.as_secs());
    if offset <= CLOCK_ALLOWANCE {
        return Ok(found);
    }
    Err(Error::new(
        ErrorKind::Refused,
        format!("{found}, and {} s are allowed", CLOCK_ALLOWANCE.as_secs()),
    )
    .with_advice("keep both clocks right with NTP"))
}
