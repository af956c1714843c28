//! A NATS server of the test's own, from Debian's `nats-server` package.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use super::daemon::{Port, signal};
use super::wait;

/// Listens on loopback, and is killed when dropped.
pub(crate) struct NatsServer {
    folder: TempDir,
    port: Port,
    process: Option<Child>,
}

impl NatsServer {
    pub(crate) async fn new() -> Self {
        Self::with("", &[]).await
    }

    /// With more `settings`, which may name the `files` given.
    pub(crate) async fn with(settings: &str, files: &[(&str, &str)]) -> Self {
        let mut server = Self {
            folder: TempDir::new().unwrap(),
            port: Port::reserve(),
            process: None,
        };
        server.configure(settings);
        for (name, content) in files {
            server.write(name, content);
        }
        server.start().await;
        server
    }

    fn configure(&self, settings: &str) {
        let settings = format!("listen: \"{}\"\n{settings}\n", self.address());
        self.write("nats.conf", &settings);
    }

    /// Has the running server take other `settings`.
    pub(crate) fn reload(&self, settings: &str) {
        self.configure(settings);
        signal(self.pid(), "HUP");
    }

    pub(crate) fn write(&self, file: &str, content: &str) {
        fs::write(self.folder.path().join(file), content).unwrap();
    }

    /// What it has logged since it last started.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub(crate) fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    /// Starts it again at the same address, and waits until it accepts clients.
    pub(crate) async fn start(&mut self) {
        // Debian keeps it off an ordinary user's path.
        let program = Some("/usr/sbin/nats-server").filter(|path| Path::new(path).exists());
        let log = self.folder.path().join("log");
        let mut process = Command::new(program.unwrap_or("nats-server"))
            .args(["--config", "nats.conf"])
            .current_dir(&self.folder)
            .stderr(File::create(&log).unwrap())
            .kill_on_drop(true)
            .spawn()
            .expect("this test needs a NATS server: apt-get install nats-server");
        wait::until("NATS is ready", async || {
            let log = fs::read_to_string(&log).unwrap();
            assert_eq!(process.try_wait().unwrap(), None, "{log}");
            log.contains("Server is ready")
        })
        .await;
        self.process = Some(process);
    }

    pub(crate) fn pid(&self) -> u32 {
        let process = self.process.as_ref().and_then(Child::id);
        process.expect("the server is running")
    }

    pub(crate) async fn kill(&mut self) {
        let mut process = self.process.take().expect("the server is running");
        process.kill().await.unwrap();
    }

    /// Records every message from now until the server stops.
    pub(crate) async fn tap(&self) -> Tap {
        let mut server = BufReader::new(TcpStream::connect(self.address()).await.unwrap());
        let hello = b"CONNECT {\"verbose\":false}\r\nSUB > 1\r\nPING\r\n";
        server.write_all(hello).await.unwrap();
        let mut line = String::new();
        while line != "PONG\r\n" {
            line.clear();
            assert!(server.read_line(&mut line).await.unwrap() > 0);
        }
        let tap = Tap::default();
        tokio::spawn(tap.clone().record(server));
        tap
    }
}

/// The first line and the size of each message that a server has carried.
#[derive(Clone, Default)]
pub(crate) struct Tap(Arc<Mutex<Vec<(String, usize)>>>);

impl Tap {
    async fn record(self, mut server: BufReader<TcpStream>) -> Option<()> {
        let mut line = String::new();
        while server.read_line(&mut line).await.ok()? > 0 {
            if line.starts_with("MSG ") {
                let size = line.split_whitespace().last()?.parse::<usize>().ok()?;
                let mut body = vec![0; size + 2];
                server.read_exact(&mut body).await.ok()?;
                let head = String::from_utf8_lossy(&body).lines().next()?.to_owned();
                self.0.lock().push((head, size));
            } else if line == "PING\r\n" {
                server.write_all(b"PONG\r\n").await.ok()?;
            }
            line.clear();
        }
        None
    }

    /// The sizes of the messages that carried notes on `topic`.
    pub(crate) fn sizes(&self, topic: &str) -> Vec<usize> {
        let (seen, topic) = (self.0.lock(), topic.replace('-', "%2D"));
        let about = seen.iter().filter(|(head, _)| head.ends_with(&topic));
        about.map(|(_, size)| *size).collect()
    }
}
