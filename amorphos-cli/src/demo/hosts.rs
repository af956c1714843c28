//! The demo's three hosts, and how a step reports. A claim is printed only once it is checked.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use amorphos::Host;
use amorphos::dev::Loopback;
use futures_util::future::join_all;
use tempfile::TempDir;

use super::counter;
use super::raw_link::RawLinks;
use crate::config::{DEFAULT_FILE, Settings};
use crate::daemon::Daemon;
use crate::outcome::Outcome;
use crate::output::say;

pub(super) const A: &str = "a.example";
pub(super) const B: &str = "b.example";
pub(super) const C: &str = "c.example";
pub(super) const NAMES: [&str; 3] = [A, B, C];

/// What each host offers. Every pair has one protocol in common, and each pair another.
const CONNECTIONS: [[&str; 2]; 3] = [
    ["phoenix-channel", "https-jwt"],
    ["phoenix-channel", "https-token"],
    ["https-jwt", "https-token"],
];
/// The service protocols, which are the same on every host.
const SERVICES: &str = r#"[example]
allow = ["*"]

[[feed]]
protocol = "blog"
name = "posts"
allow = ["*"]

[exon]
listen = "127.0.0.1:0"
home = "b.example"
allow = ["*"]

[yamtp]
listen = "127.0.0.1:0"
home = "b.example"
allow = ["*"]

[mira]
listen = "127.0.0.1:0"
registration = "open"
allow = ["*"]

[sabc]
listen = "127.0.0.1:0"
anonymous = true
allow = ["*"]
"#;
/// Only a step that has gone wrong waits this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Hosts {
    daemons: BTreeMap<&'static str, Daemon>,
    /// On `c.example`.
    pub(super) raw_links: RawLinks,
    steps: usize,
    checks: usize,
    folder: TempDir,
    loopback: Loopback,
}

impl Hosts {
    /// Writes a configuration for each host, and starts it from that as `serve` would.
    pub(super) async fn start_all() -> Outcome<Self> {
        let loopback = Loopback::new(NAMES)?;
        let addresses = NAMES.map(|name| loopback.address(name));
        let addresses = addresses.into_iter().collect::<Result<Vec<_>, _>>()?;
        let mut hosts = Self {
            daemons: BTreeMap::new(),
            raw_links: RawLinks::default(),
            steps: 0,
            checks: 0,
            folder: TempDir::with_prefix("amorphos-demo-")?,
            loopback,
        };

        say!("Three hosts on this machine, with real TLS and no shared secret:\n")?;

        let resolve = NAMES
            .iter()
            .zip(&addresses)
            .map(|(name, at)| format!("\"{name}\" = \"{at}\"\n"));
        let resolve: String = resolve.collect();
        for ((name, listen), connections) in NAMES.into_iter().zip(addresses).zip(CONNECTIONS) {
            let authority = hosts.loopback.authority();
            let (file, issued) = (hosts.config(name), authority.issue(&name.parse()?)?);
            let text = format!(
                "name = \"{name}\"\nlisten = \"{listen}\"\n\n\
                 [tls]\ncert = \"cert.pem\"\nkey = \"key.pem\"\nca = [\"ca.pem\"]\n\n\
                 [federation]\nconnections = {connections:?}\nallow-networks = [\"127.0.0.0/8\"]\n\n\
                 [federation.resolve]\n{resolve}\n{SERVICES}"
            );
            fs::create_dir(file.with_file_name(""))?;
            fs::write(file.with_file_name("cert.pem"), issued.certificate)?;
            fs::write(file.with_file_name("key.pem"), issued.key)?;
            fs::write(file.with_file_name("ca.pem"), authority.certificate())?;
            fs::write(file, text)?;
            hosts.start(name).await?;
            say!("   {name}  https://{listen}")?;
        }
        Ok(hosts)
    }

    pub(super) fn config(&self, name: &str) -> PathBuf {
        self.folder.path().join(name).join(DEFAULT_FILE)
    }

    pub(super) fn daemon(&self, name: &str) -> &Daemon {
        &self.daemons[name]
    }

    pub(super) fn host(&self, name: &str) -> Host {
        self.daemon(name).host.clone()
    }

    /// Where the native clients of `bridge` reach the host `name`.
    pub(super) fn listener(&self, name: &str, bridge: &str) -> Outcome<SocketAddr> {
        let address = self.daemon(name).bridges.address(bridge);
        Ok(address.ok_or_else(|| format!("{name} does not listen for {bridge}"))?)
    }

    pub(super) async fn start(&mut self, name: &'static str) -> Outcome {
        // The user's variables are meant for a host of their own.
        let settings = Settings::load_with(&self.config(name), BTreeMap::new())?;
        let (no_reloads, _) = tokio::sync::mpsc::channel(1);
        let daemon = Daemon::start(&settings, no_reloads, |builder| match name {
            B => builder.protocol(counter::protocol()),
            C => builder.connection(self.raw_links.clone()),
            _ => builder,
        });
        let daemon = daemon.await?;
        self.daemons.insert(name, daemon);
        Ok(())
    }

    pub(super) async fn stop(&mut self, name: &str) {
        if let Some(daemon) = self.daemons.remove(name) {
            daemon.stop().await;
        }
    }

    /// Stops every host, and removes their files.
    pub(super) async fn stop_all(self) {
        join_all(self.daemons.into_values().map(Daemon::stop)).await;
    }

    pub(super) fn step(&mut self, title: &str) -> Outcome {
        self.steps += 1;
        Ok(say!("\n{}. {title}", self.steps)?)
    }

    pub(super) fn tell(&self, what: impl Display) -> Outcome {
        Ok(say!("   {what}")?)
    }

    /// Reports `claim`, or ends the demo if it does not hold.
    pub(super) fn check(&mut self, holds: bool, claim: impl Display) -> Outcome {
        if !holds {
            return Err(format!("this check of the demo failed: {claim}").into());
        }
        self.checks += 1;
        Ok(say!("   ✓ {claim}")?)
    }

    pub(super) fn checks(&self) -> usize {
        self.checks
    }
}

/// What `probe` gives, once it gives anything.
pub(super) async fn eventually<T>(
    what: &str,
    mut probe: impl AsyncFnMut() -> Option<T>,
) -> Outcome<T> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(found) = probe().await {
            return Ok(found);
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Err(format!("the demo gave up waiting until {what}").into())
}

/// How many times `text` is in the repository of `host`.
pub(super) async fn copies(host: &Host, text: &str) -> Outcome<usize> {
    let list = amorphos_example::LIST_EXAMPLES.at(host.name());
    let listing = host.call(list, &Default::default()).await?;
    Ok(listing
        .texts
        .iter()
        .filter(|stored| *stored == text)
        .count())
}
