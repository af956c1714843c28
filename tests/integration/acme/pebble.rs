//! Pebble, Let's Encrypt's test authority, with a DNS server that gives 127.0.0.1 for every name.

use std::fs::{self, File};
use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use crate::support::daemon::{Daemon, Port, Site, signal};
use crate::support::federation::name;
use crate::support::wait;

/// Killed when dropped.
pub(super) struct Pebble {
    folder: TempDir,
    /// For ACME, its management, DNS and that one's management.
    ports: [Port; 4],
    _dns: Child,
    process: Option<Child>,
}

impl Pebble {
    /// It validates at the port of `validated`, and its certificates last `seconds`.
    pub(super) async fn new(site: &Site, validated: &str, seconds: u64) -> Self {
        Self::with(
            site,
            validated,
            json!({"certificateValidityPeriod": seconds}),
        )
        .await
    }

    pub(super) async fn with(site: &Site, validated: &str, mut settings: Value) -> Self {
        let (folder, ports) = (TempDir::new().unwrap(), [(); 4].map(|()| Port::reserve()));
        let [acme, management, dns, dns_management] = ports.each_ref().map(Port::address);
        settings["listenAddress"] = json!(acme);
        settings["managementListenAddress"] = json!(management);
        settings["tlsPort"] = json!(site.address(validated).port());
        settings["certificate"] = json!("cert.pem");
        settings["privateKey"] = json!("key.pem");
        let issued = site.authority().issue(&name("127.0.0.1")).unwrap();
        for (file, text) in [
            ("config.json", json!({"pebble": settings}).to_string()),
            ("cert.pem", issued.certificate),
            ("key.pem", issued.key),
            ("ca.pem", site.authority().certificate().to_owned()),
        ] {
            fs::write(folder.path().join(file), text).unwrap();
        }
        let mut server = command(&folder, "pebble-challtestsrv");
        server.args([
            "-http01=",
            "-https01=",
            "-tlsalpn01=",
            "-doh=",
            "-defaultIPv6=",
        ]);
        server.args([
            format!("-dns01={dns}"),
            format!("-management={dns_management}"),
        ]);
        let mut pebble = Self {
            _dns: listening(server, &[dns]).await,
            folder,
            ports,
            process: None,
        };
        pebble.start().await;
        pebble
    }

    /// Starts it again at the same address, with a new root, no accounts and an empty log.
    pub(super) async fn start(&mut self) {
        let [acme, management, dns, _] = self.ports.each_ref().map(Port::address);
        let mut pebble = command(&self.folder, "pebble");
        pebble.args(["-config=config.json", &format!("-dnsserver={dns}")]);
        pebble.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        self.process = Some(listening(pebble, &[acme, management]).await);
    }

    pub(super) async fn kill(&mut self) {
        self.process.take().unwrap().kill().await.unwrap();
    }

    pub(super) fn signal(&self, name: &str) {
        signal(self.process.as_ref().and_then(Child::id).unwrap(), name);
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("https://{}/{path}", self.ports[0].address())
    }

    pub(super) fn directory(&self) -> String {
        self.url("dir")
    }

    /// What its certificates lead to, as PEM.
    pub(super) async fn root(&self) -> String {
        let mut curl = Command::new("curl");
        curl.args(["--fail", "--noproxy", "*", "--cacert", "ca.pem"]);
        curl.arg(format!("https://{}/roots/0", self.ports[1].address()));
        let output = curl.current_dir(&self.folder).output().await.unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Has `host` trust its certificates from its next start.
    pub(super) async fn be_trusted_by(&self, host: &Daemon) {
        host.write("ca.pem", host.read("ca.pem") + &self.root().await);
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("pebble.log")).unwrap()
    }

    pub(super) fn logged(&self, words: &str) -> usize {
        self.log().matches(words).count()
    }

    pub(super) fn accounts(&self) -> usize {
        self.logged("accounts in memory")
    }

    pub(super) fn orders(&self) -> usize {
        self.logged("orders in the db")
    }
}

impl Drop for Pebble {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- pebble's log\n{}", self.log());
        }
    }
}

fn command(folder: &TempDir, program: &str) -> Command {
    let log = File::create(folder.path().join(format!("{program}.log"))).unwrap();
    let mut command = Command::new(program);
    command.current_dir(folder).kill_on_drop(true);
    command.stdout(log.try_clone().unwrap()).stderr(log);
    command
}

async fn listening(mut command: Command, addresses: &[SocketAddr]) -> Child {
    let process = command.spawn();
    let mut process = process.expect("this test needs pebble 2.6, as in Debian 13, on the PATH");
    for address in addresses {
        wait::until("pebble listens", async || {
            assert_eq!(process.try_wait().unwrap(), None);
            TcpStream::connect(address).await.is_ok()
        })
        .await;
    }
    process
}
