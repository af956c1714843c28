//! Any bridge in each of its set-ups, and a client for line protocols.
#![allow(dead_code, unused_imports, unused_macros)]

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use amorphos::dev::Loopback;
use amorphos::{Config, Host, HostList};
use amorphos_bridge::{Bridge, Listeners};
use proptest::prop_oneof;
use proptest::sample::select;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{Config as Cases, RngSeed, TestRunner};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::daemon::Port;
use super::federation::name;
use super::postgres::Postgres;

/// The host that native clients connect to.
pub(crate) const FRONT: &str = "a.example";
/// The host that has the service in [`Setup::Home`].
pub(crate) const HOME: &str = "b.example";
/// A host that no set-up starts.
pub(crate) const OTHER: &str = "c.example";
/// The host that plays the upstream. Its name is its address, so its certificate fits `upstream`.
pub(crate) const UPSTREAM: &str = "127.0.0.1";

pub(crate) const ANY_PORT: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Setup {
    /// `FRONT` has the built-in engine.
    Engine,
    /// Likewise, on PostgreSQL.
    Postgres,
    /// `FRONT` has `home = HOME`, which has the engine.
    Home,
    /// `FRONT` has `upstream` at the listener of `UPSTREAM`, which has the engine.
    Upstream,
}

/// Makes four tests, one per [`Setup`], of each `async fn(Setup)` named.
macro_rules! in_every_setup {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use $crate::support::bridge::Setup;

            #[tokio::test]
            async fn engine() {
                super::$test(Setup::Engine).await;
            }

            #[tokio::test]
            async fn home() {
                super::$test(Setup::Home).await;
            }

            #[tokio::test]
            async fn upstream() {
                super::$test(Setup::Upstream).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                super::$test(Setup::Postgres).await;
            }
        }
    )*};
}
pub(crate) use in_every_setup;

pub(crate) struct Node<B> {
    pub(crate) host: Host,
    pub(crate) listeners: Listeners,
    pub(crate) settings: B,
}

/// Hosts that run a bridge, with data and ports that outlive their restarts.
pub(crate) struct Rig<B> {
    pub(crate) setup: Setup,
    pub(crate) loopback: Loopback,
    nodes: HashMap<&'static str, Node<B>>,
    /// Held, so that no other test takes a listener's port while its host restarts.
    ports: HashMap<&'static str, Port>,
    postgres: Option<Postgres>,
    folder: TempDir,
}

impl<B: Bridge + Clone> Rig<B> {
    /// No hosts yet: [`add`](Self::add) them.
    pub(crate) fn empty(setup: Setup) -> Self {
        Self {
            setup,
            loopback: Loopback::new([FRONT, HOME, OTHER, UPSTREAM]).unwrap(),
            nodes: HashMap::new(),
            ports: HashMap::new(),
            postgres: (setup == Setup::Postgres).then(Postgres::new),
            folder: TempDir::new().unwrap(),
        }
    }

    /// Every host gets `settings`, with `listen`, `home`, `allow` and `upstream` as `setup` needs.
    pub(crate) async fn start(setup: Setup, settings: B) -> Self {
        let (mut rig, mut front, mut back) = (Self::empty(setup), settings.clone(), settings);
        match setup {
            Setup::Engine | Setup::Postgres => {}
            Setup::Home => {
                if back.options().allow == HostList::none() {
                    back.options_mut().allow = HostList::new([FRONT]).unwrap();
                }
                rig.add(HOME, back).await;
                front.options_mut().home = Some(name(HOME));
            }
            Setup::Upstream => {
                let address = rig.add(UPSTREAM, back).await.listeners.addresses()[0];
                let options = front.options_mut();
                (options.upstream, options.upstream_tls) =
                    (Some(name(&address.to_string())), options.tls);
            }
        }
        rig.add(FRONT, front).await;
        rig
    }

    pub(crate) fn config(&self, host: &str) -> Config {
        let config = self.loopback.config(host).unwrap();
        match &self.postgres {
            Some(postgres) if host == FRONT => config.postgres(postgres.url()),
            _ => config.data_dir(self.folder.path().join(host)),
        }
    }

    /// Starts `host` with `settings`, listening on a free port unless they name one.
    pub(crate) async fn add(&mut self, host: &'static str, mut settings: B) -> &Node<B> {
        let port = self.ports.entry(host).or_insert_with(Port::reserve);
        settings.options_mut().listen.get_or_insert(port.address());
        let (protocol, launcher) = settings.prepare();
        let builder = amorphos::builder(self.config(host)).protocol(protocol);
        let running = builder.start().await.unwrap();
        let listeners = launcher.launch(&running).await.unwrap();

        self.nodes.insert(
            host,
            Node {
                host: running,
                listeners,
                settings,
            },
        );
        self.node(host)
    }

    /// Starts `host` without the bridge, to call it from.
    pub(crate) async fn caller(&self, host: &str) -> Host {
        let protocol = self.node(FRONT).settings.caller();
        amorphos::builder(self.config(host))
            .protocol(protocol)
            .start()
            .await
            .unwrap()
    }

    pub(crate) fn node(&self, host: &str) -> &Node<B> {
        &self.nodes[host]
    }

    pub(crate) fn host(&self, host: &str) -> &Host {
        &self.node(host).host
    }

    /// Where native clients connect.
    pub(crate) fn address(&self) -> SocketAddr {
        self.node(FRONT).listeners.addresses()[0]
    }

    /// The host whose service `FRONT`'s listener calls.
    pub(crate) fn service(&self) -> &'static str {
        if self.setup == Setup::Home {
            HOME
        } else {
            FRONT
        }
    }

    /// The host that has the engine and the accounts.
    pub(crate) fn engine(&self) -> &'static str {
        if self.setup == Setup::Upstream {
            UPSTREAM
        } else {
            self.service()
        }
    }

    pub(crate) async fn add_user(&self, user: &str, password: &str) {
        self.add_user_at(self.engine(), user, password).await;
    }

    pub(crate) async fn add_user_at(&self, host: &str, user: &str, password: &str) {
        let node = self.node(host);
        let store = node.host.store().await.unwrap();
        node.settings
            .accounts()
            .add(&store, user, password)
            .await
            .unwrap();
    }

    /// Adds an account whose name is stored exactly as given, as the first release stored names.
    pub(crate) async fn add_unnormalised_user(&self, host: &str, user: &str, password: &str) {
        self.add_user_at(host, "placeholder", password).await;
        let rename =
            amorphos::store::sql("UPDATE bridge_accounts SET name = $1 WHERE name = 'placeholder'");
        let store = self.host(host).store().await.unwrap();
        assert_eq!(store.execute(rename.bind(user)).await.unwrap(), 1);
    }

    /// How many answers of durable actions `host` keeps.
    pub(crate) async fn stored_answers(&self, host: &str) -> i64 {
        let store = self.host(host).store().await.unwrap();
        let count = store.fetch_one(amorphos::store::sql(
            "SELECT COUNT(*) FROM amorphos_answers",
        ));
        count.await.unwrap().get(0).unwrap()
    }

    pub(crate) async fn crash(&self, host: &str) {
        self.host(host).abort().await;
    }

    /// Crashes `host` if it runs, and starts it again on the same ports and data.
    pub(crate) async fn restart(&mut self, host: &'static str) {
        self.crash(host).await;
        self.add(host, self.node(host).settings.clone()).await;
    }

    /// A plain connection to `FRONT`'s listener.
    pub(crate) async fn client(&self) -> LineClient {
        LineClient::connect(self.address()).await
    }

    /// The same over TLS.
    pub(crate) async fn tls_client(&self) -> LineClient {
        let (front, socket) = (
            self.host(FRONT),
            TcpStream::connect(self.address()).await.unwrap(),
        );
        socket.set_nodelay(true).unwrap();
        LineClient::over(front.tls().connect(front.name(), socket).await.unwrap())
    }
}

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Either end of a connection. A read panics rather than wait for ever.
pub(crate) struct LineClient(pub(crate) BufReader<Box<dyn Io>>);

impl LineClient {
    pub(crate) async fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self::over(socket)
    }

    pub(crate) fn over(stream: impl Io + 'static) -> Self {
        Self(BufReader::new(Box::new(stream)))
    }

    pub(crate) async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// Writes a byte at a time.
    pub(crate) async fn trickle(&mut self, bytes: impl AsRef<[u8]>) {
        for byte in bytes.as_ref() {
            self.write([*byte]).await;
            tokio::task::yield_now().await;
        }
    }

    /// Writes `line` and LF.
    pub(crate) async fn send(&mut self, line: &str) {
        self.write(format!("{line}\n")).await;
    }

    /// The next line without its ending, or `None` if the connection has ended.
    pub(crate) async fn line(&mut self) -> Option<String> {
        let mut line = String::new();
        let read = timeout(PATIENCE, self.0.read_line(&mut line)).await;
        read.expect("no line came")
            .ok()
            .filter(|&length| length > 0)?;
        Some(line.trim_end_matches(['\r', '\n']).to_owned())
    }

    pub(crate) async fn ask(&mut self, line: &str) -> String {
        self.send(line).await;
        self.line().await.expect("the connection ended")
    }

    pub(crate) async fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let read = timeout(PATIENCE, self.0.read_exact(&mut bytes)).await;
        read.expect("too few bytes came").unwrap();
        bytes
    }

    /// Everything until the connection ends.
    pub(crate) async fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        _ = timeout(PATIENCE, self.0.read_to_end(&mut bytes))
            .await
            .expect("the connection stayed open");
        bytes
    }
}

/// A server whose every move is the test's: it stands in for an upstream.
pub(crate) struct Scripted(TcpListener);

impl Scripted {
    pub(crate) async fn new() -> Self {
        Self(TcpListener::bind(ANY_PORT).await.unwrap())
    }

    /// Its address, for `upstream`.
    pub(crate) fn name(&self) -> amorphos::HostName {
        name(&self.0.local_addr().unwrap().to_string())
    }

    pub(crate) async fn socket(&self) -> TcpStream {
        let (socket, _) = timeout(PATIENCE, self.0.accept())
            .await
            .expect("nobody connected")
            .unwrap();
        socket.set_nodelay(true).unwrap();
        socket
    }

    pub(crate) async fn accept(&self) -> LineClient {
        LineClient::over(self.socket().await)
    }
}

/// Moves tokio's clock on, and lets it run again. With limits of hours, a test can stop just short of
/// one however slow the machine is.
pub(crate) async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// The settings of a seeded property test.
pub(crate) fn seeded() -> Cases {
    Cases {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Cases::default()
    }
}

/// `count` values of `strategy`, the same in every run, for a property that needs running hosts.
pub(crate) fn samples<S: Strategy>(strategy: S, count: usize) -> Vec<S::Value> {
    let mut runner = TestRunner::new(seeded());
    let sample = |_| strategy.new_tree(&mut runner).unwrap().current();
    (0..count).map(sample).collect()
}

/// A JSON number, in any of the ways to write one.
pub(crate) fn any_number() -> impl Strategy<Value = String> {
    let known = [
        "1.10",
        "1e400",
        "-1E-400",
        "-0",
        "0.0",
        "1e2",
        "123456789012345678901234567890",
    ];
    prop_oneof![
        select(known.to_vec()).prop_map(String::from),
        proptest::num::f64::NORMAL.prop_map(|double| format!("{double:?}")),
        r"-?(0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,3})?",
    ]
}

/// One line's worth of what people type and paste, and of what could pass for syntax.
pub(crate) fn any_text() -> impl Strategy<Value = String> {
    let marks = [
        "\"",
        "“",
        "”",
        "'",
        "\\",
        " ",
        "\t",
        "::",
        "=",
        ",",
        "%",
        "¶",
        "é",
        "e\u{301}",
        "\u{212b}",
        "\u{feff}",
        "\u{2028}",
        "\u{ffff}",
        "👩‍👧",
        "مفتاح",
        "MESSAGE",
    ];
    let part = prop_oneof![
        4 => select(marks.to_vec()).prop_map(String::from),
        2 => r"\PC{1,4}",
        1 => any_number(),
    ];
    proptest::collection::vec(part, 1..8).prop_map(|parts| parts.concat())
}

/// What terminals and editors put before a line.
pub(crate) const PREFIXES: [&[u8]; 5] = [
    // A telnet client's options.
    b"\xff\xfd\x03\xff\xfb\x18\xff\xfb\x1f\xff\xfb\x20\xff\xfb\x27\xff\xf1",
    // Its window of 255 by 10, which holds a line feed.
    b"\xff\xfa\x1f\x00\xff\xff\x00\x0a\xff\xf0",
    b"\xef\xbb\xbf",
    // The start of a paste.
    b"\x1b[200~",
    b"\0\x1b[A\x1bOA\xff\xfb\x01\xef\xbb\xbf",
];

/// One name in three Unicode forms: composed, decomposed, and as a Vietnamese keyboard types it.
pub(crate) const FORMS: [&str; 3] = ["Vi\u{1ec7}t", "Vie\u{323}\u{302}t", "Vi\u{ea}\u{323}t"];

/// `bytes` in pieces whose lengths go round `lengths`.
pub(crate) fn pieces<'a>(
    mut bytes: &'a [u8],
    lengths: &'a [usize],
) -> impl Iterator<Item = &'a [u8]> {
    lengths.iter().cycle().map_while(move |&length| {
        let piece;
        (piece, bytes) = bytes.split_at(length.min(bytes.len()));
        (!piece.is_empty()).then_some(piece)
    })
}
