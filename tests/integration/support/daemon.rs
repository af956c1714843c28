//! Real `amorphos` processes.
//!
//! ```ignore
//! let site = Site::new(["a.example", "b.example"]);
//! let a = site.start("a.example", "").await;
//! let mut b = site.start("b.example", "[example]\nallow = ['*']").await;
//! a.run(&["call", "b.example", "status", "monitor", "ping"]).await.ok();
//! b.kill().await;
//! b.start().await;
//! ```

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use amorphos::dev::Authority;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpSocket;
use tokio::process::{Child, ChildStderr, Command};
use tokio::time::timeout;

use super::wait;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_amorphos-under-test");
const PATIENCE: Duration = Duration::from_secs(180);

/// A loopback port that the system gives to nobody else, yet a daemon can listen on, time and
/// again. While nothing listens, connections to it are refused.
pub(crate) struct Port(TcpSocket);

impl Port {
    pub(crate) fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        Self(socket)
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

/// Hosts with made-up names that find and trust each other, in a temporary folder.
#[derive(Clone)]
pub(crate) struct Site(Arc<Ground>);

struct Ground {
    folder: TempDir,
    authority: Authority,
    ports: BTreeMap<String, Port>,
}

impl Site {
    pub(crate) fn new<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let ports = names
            .into_iter()
            .map(|name| (name.to_owned(), Port::reserve()));
        Self(Arc::new(Ground {
            folder: TempDir::new().unwrap(),
            authority: Authority::new().unwrap(),
            ports: ports.collect(),
        }))
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.0.authority
    }

    /// Where the daemons dial `name`.
    pub(crate) fn address(&self, name: &str) -> SocketAddr {
        self.0.ports[name].address()
    }

    /// A daemon with an empty folder and no configuration.
    pub(crate) fn blank(&self) -> Daemon {
        Daemon {
            process: None,
            folder: TempDir::new_in(&self.0.folder).unwrap().keep(),
            variables: Vec::new(),
            admin: Port::reserve(),
            logged_before: 0,
            site: self.clone(),
        }
    }

    /// Writes the configuration and certificate of `name`. `extra` is TOML that follows the keys of
    /// `[federation]`, so it may add to that table before it opens others. Change any other key
    /// with [`Daemon::set`].
    pub(crate) fn daemon(&self, name: &str, extra: &str) -> Daemon {
        let daemon = self.blank();
        let issued = self.authority().issue(&name.parse().unwrap()).unwrap();
        daemon.write("cert.pem", issued.certificate);
        daemon.write("key.pem", issued.key);
        daemon.write("ca.pem", self.authority().certificate());
        daemon.configure(name, extra);
        daemon
    }

    pub(crate) async fn start(&self, name: &str, extra: &str) -> Daemon {
        let mut daemon = self.daemon(name, extra);
        daemon.start().await;
        daemon
    }
}

/// One host's folder, and its process while that runs. Dropping it kills the process, and shows its
/// log if the test is failing.
pub(crate) struct Daemon {
    process: Option<Child>,
    folder: PathBuf,
    variables: Vec<(String, String)>,
    admin: Port,
    /// The length of the log when this run began.
    logged_before: usize,
    site: Site,
}

impl Daemon {
    /// Writes `amorphos.toml` afresh, as [`Site::daemon`] does.
    pub(crate) fn configure(&self, name: &str, extra: &str) {
        let ports = self.site.0.ports.iter();
        let resolve: Vec<_> = ports
            .map(|(name, port)| format!("'{name}' = '{}'", port.address()))
            .collect();
        let (listen, admin, resolve) = (
            self.site.address(name),
            self.admin.address(),
            resolve.join(", "),
        );
        let text = format!(
            "name = '{name}'\nlisten = '{listen}'\n\
             [tls]\ncert = 'cert.pem'\nkey = 'key.pem'\nca = ['ca.pem']\n\
             [admin]\nlisten = '{admin}'\n\
             [federation]\nallow-networks = ['127.0.0.0/8']\nresolve = {{ {resolve} }}\n{extra}\n"
        );
        self.write("amorphos.toml", text);
    }

    /// Sets a variable, such as `AMORPHOS_LISTEN`, for the daemon and the commands run from now on.
    pub(crate) fn set(&mut self, variable: &str, value: impl ToString) {
        self.variables.push((variable.into(), value.to_string()));
    }

    pub(crate) fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.folder.join(file)
    }

    pub(crate) fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(file), content).unwrap();
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap_or_default()
    }

    /// What all its runs have logged.
    pub(crate) fn log(&self) -> String {
        self.read("log")
    }

    /// Where the running daemon listens for the native clients of `bridge`, by its log.
    pub(crate) fn listeners(&self, bridge: &str) -> Vec<SocketAddr> {
        let (log, wanted) = (self.log(), format!("listening for {bridge} clients"));
        let lines = log[self.logged_before..]
            .lines()
            .filter(|line| line.contains(&wanted));
        lines
            .map(|line| line.rsplit_once("address=").unwrap().1.parse().unwrap())
            .collect()
    }

    /// `program` in the host's folder and environment, with its standard streams piped.
    pub(crate) fn program(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("AMORPHOS_") {
                command.env_remove(name);
            }
        }
        command
            .args(arguments)
            .current_dir(&self.folder)
            .kill_on_drop(true);
        command
            .env("XDG_DATA_HOME", self.site.0.folder.path())
            .envs(self.variables.clone());
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.program(PROGRAM, arguments)
    }

    /// Runs `amorphos` with these arguments, to its end.
    pub(crate) async fn run(&self, arguments: &[&str]) -> Output {
        self.feed(arguments, "").await
    }

    /// Likewise, with `input` on its standard input.
    pub(crate) async fn feed(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Output {
        Output::of(self.command(arguments), input.as_ref()).await
    }

    /// Starts it, or starts it again on the same ports, and waits until it is ready.
    pub(crate) async fn start(&mut self) {
        self.start_as(self.command(&["serve"])).await;
    }

    /// Likewise, by a command that ends up as `amorphos serve`.
    pub(crate) async fn start_as(&mut self, mut command: Command) {
        self.logged_before = self.log().len();
        let log = File::options()
            .append(true)
            .create(true)
            .open(self.path("log"));
        command.stderr(log.unwrap());
        self.spawn(command).await;
    }

    /// Starts it, and gives the pipe that it logs to.
    pub(crate) async fn start_with_log_piped(&mut self) -> ChildStderr {
        self.spawn(self.command(&["serve"])).await;
        self.process.as_mut().unwrap().stderr.take().unwrap()
    }

    async fn spawn(&mut self, mut command: Command) {
        assert!(self.process.is_none(), "the daemon is running already");
        _ = fs::remove_file(self.path("data/admin-address"));
        let mut process = command.spawn().unwrap();
        wait::until("the daemon is ready", async || {
            assert_eq!(
                process.try_wait().unwrap(),
                None,
                "the daemon did not start"
            );
            self.read("data/admin-address").ends_with('\n')
                && matches!(
                    self.try_http("GET", "/readyz", None, "").await,
                    Some((200, _))
                )
        })
        .await;
        self.process = Some(process);
    }

    pub(crate) fn pid(&self) -> u32 {
        let process = self.process.as_ref().and_then(Child::id);
        process.expect("the daemon is running")
    }

    /// Sends a signal by its name: `HUP`, `TERM`, or `STOP` and `CONT` to pause and resume it.
    pub(crate) fn signal(&self, name: &str) {
        signal(self.pid(), name);
    }

    /// SIGKILL, and waits until it is gone.
    pub(crate) async fn kill(&mut self) {
        self.signal("KILL");
        self.exited().await;
    }

    /// SIGTERM, and checks that it exits with 0.
    pub(crate) async fn stop(&mut self) {
        self.signal("TERM");
        assert_eq!(self.exited().await.code(), Some(0));
    }

    pub(crate) async fn exited(&mut self) -> ExitStatus {
        let mut process = self.process.take().expect("the daemon is running");
        timeout(PATIENCE, process.wait())
            .await
            .expect("the daemon exits")
            .unwrap()
    }

    pub(crate) fn admin_address(&self) -> SocketAddr {
        self.read("data/admin-address").trim().parse().unwrap()
    }

    pub(crate) fn token(&self) -> String {
        self.read("data/admin-token").trim().to_owned()
    }

    /// The status and body of a request to the admin listener, or `None` if it did not answer.
    pub(crate) async fn try_http(
        &self,
        method: &str,
        path: &str,
        token: Option<&str>,
        body: &str,
    ) -> Option<(u16, String)> {
        let url = format!("http://{}{path}", self.admin_address());
        let mut request = hyper::Request::builder().method(method).uri(url);
        if let Some(token) = token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request
            .body(Full::new(Bytes::from(body.to_owned())))
            .unwrap();
        let client = Client::builder(TokioExecutor::new()).build_http();
        let response = timeout(PATIENCE, client.request(request))
            .await
            .ok()?
            .ok()?;
        let status = response.status().as_u16();
        let body = response.collect().await.ok()?.to_bytes();
        Some((status, String::from_utf8_lossy(&body).into_owned()))
    }

    /// A request to the admin API, with the token.
    pub(crate) async fn http(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let reply = self.try_http(method, path, Some(&self.token()), body).await;
        reply.expect("the admin API answers")
    }

    /// The JSON of a `GET` that must succeed.
    pub(crate) async fn get(&self, path: &str) -> Value {
        let (status, body) = self.http("GET", path, "").await;
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log in {}\n{}", self.folder.display(), self.log());
        }
    }
}

pub(crate) fn signal(pid: u32, name: &str) {
    let script = format!("kill -s {name} {pid}");
    let status = std::process::Command::new("sh")
        .args(["-c", &script])
        .status();
    assert!(status.unwrap().success(), "{script}");
}

/// How a command ended.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    pub(crate) async fn of(mut command: Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // A command may rightly end before it has read everything.
        let feed = async move { _ = stdin.write_all(input).await };
        let both = timeout(PATIENCE, async {
            tokio::join!(feed, child.wait_with_output()).1
        });
        let output = both.await.expect("the command ends").unwrap();
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Its standard output, without the last line break. It must have succeeded.
    #[track_caller]
    pub(crate) fn ok(&self) -> &str {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout.trim_end()
    }

    /// Its standard output as JSON lines, however it ended.
    pub(crate) fn lines(&self) -> Vec<Value> {
        self.stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Checks that it exited with 1, and said each of `words` on standard error.
    #[track_caller]
    pub(crate) fn fails(&self, words: &[&str]) {
        assert_eq!(self.code, Some(1), "{self:#?}");
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in {self:#?}");
        }
    }
}
