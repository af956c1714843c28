//! The daemon, those who deal with it, and the ways in.

use std::net::SocketAddr;
use std::time::Duration;

use amorphos::Host;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::support::bridge::{ANY_PORT, LineClient};
use crate::support::daemon::{Daemon, PROGRAM, Site};
use crate::support::federation::{Federation, Over, name};
use crate::support::mock::{Mock, now};

pub(super) const NAME: &str = "target.example";
pub(super) const CAP_KIB: u64 = 512 << 10;
/// More than a host looks up at once.
pub(super) const MADE_UP: usize = 300;
pub(super) const PATIENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Door {
    Federation,
    Admin,
    Exon,
    Yamtp,
    Mira,
    Sabc,
    WebSocket,
}

pub(super) struct Target {
    pub(super) daemon: Daemon,
    pub(super) hosts: Federation,
    /// A peer with keys of its own, that sends what no host of ours would.
    pub(super) mock: Mock,
    /// A host that the daemon has not looked up.
    pub(super) stranger: Mock,
    /// Where the made-up issuers are.
    pub(super) mute: TcpListener,
    /// The program behind `slow/desk/wait`, which never answers.
    _slow: TcpListener,
    peer: Host,
    addresses: Vec<(Door, SocketAddr)>,
}

impl Target {
    pub(super) async fn start() -> Self {
        let files = rlimit::increase_nofile_limit(16_384).unwrap();
        assert!(files >= 8192, "this test needs 8,192 open files");
        let (site, hosts) = (Site::new([NAME]), Federation::new(Over::Any));
        hosts.resolve(NAME, site.address(NAME));
        let mock = Mock::start(&hosts, "m.example").await;
        let stranger = Mock::start(&hosts, "stranger.example").await;
        let mute = amorphos::net::bind(ANY_PORT).unwrap();
        let slow = amorphos::net::bind(ANY_PORT).unwrap();

        // Exon and YAMTP need no login, so only `idle-timeout` ends a silent client. The other
        // limits are the defaults, but for the wait at the end.
        let mut daemon = site.daemon(NAME, &format!(
            "[limits]\nshutdown-timeout = '1s'\n\
             [exon]\nlisten = '{ANY_PORT}'\nlimits.idle-timeout = '10s'\n\
             [yamtp]\nlisten = '{ANY_PORT}'\nlimits.idle-timeout = '10s'\n\
             [mira]\nlisten = '{ANY_PORT}'\n\
             [sabc]\nlisten = '{ANY_PORT}'\nwebsocket-listen = '{ANY_PORT}'\nanonymous = true\n\
             [[service]]\nprotocol = 'slow'\nversion = '1.0.0'\nservice = 'desk'\nactions = 'wait'\n\
             allow = '*'\ntimeout = '5m'\nurl = 'http://{}/'",
            slow.local_addr().unwrap()
        ));
        let authority = hosts.loopback.authority();
        let issued = authority.issue(&name(NAME)).unwrap();
        daemon.write("cert.pem", issued.certificate);
        daemon.write("key.pem", issued.key);
        daemon.write("ca.pem", authority.certificate());
        let peers = ["a.example", "c.example"]
            .map(|host| (host.to_owned(), hosts.loopback.address(host).unwrap()));
        let resolve: Vec<_> = (0..MADE_UP)
            .map(|n| (format!("mute{n}.example"), mute.local_addr().unwrap()))
            .chain([&mock, &stranger].map(|mock| (mock.name.clone(), mock.address)))
            .chain(peers)
            .map(|(host, address)| format!("'{host}' = '{address}'"))
            .collect();
        daemon.set(
            "AMORPHOS_FEDERATION_RESOLVE",
            format!("{{ {} }}", resolve.join(", ")),
        );
        let capped = format!("ulimit -d {CAP_KIB} && exec \"$0\" serve");
        daemon
            .start_as(daemon.program("sh", &["-c", &capped, PROGRAM]))
            .await;

        let addresses = vec![
            (Door::Federation, site.address(NAME)),
            (Door::Admin, daemon.admin_address()),
            (Door::Exon, daemon.listeners("exon")[0]),
            (Door::Yamtp, daemon.listeners("yamtp")[0]),
            (Door::Mira, daemon.listeners("mira")[0]),
            (Door::Sabc, daemon.listeners("sabc")[0]),
            (Door::WebSocket, daemon.listeners("sabc")[1]),
        ];
        let peer = hosts.start("a.example", []).await;
        let target = Self {
            daemon,
            hosts,
            mock,
            stranger,
            mute,
            _slow: slow,
            peer,
            addresses,
        };
        target.serves_the_well_behaved().await;
        target
    }

    pub(super) fn doors(&self) -> impl Iterator<Item = Door> {
        self.addresses.iter().map(|(door, _)| *door)
    }

    pub(super) async fn socket(&self, door: Door) -> TcpStream {
        let (_, address) = self
            .addresses
            .iter()
            .find(|(known, _)| *known == door)
            .unwrap();
        TcpStream::connect(address).await.unwrap()
    }

    /// A connection, with TLS where the listener has it.
    pub(super) async fn open(&self, door: Door) -> LineClient {
        let socket = self.socket(door).await;
        socket.set_nodelay(true).unwrap();
        match door {
            Door::Federation | Door::Yamtp => {
                LineClient::over(self.peer.tls().connect(&name(NAME), socket).await.unwrap())
            }
            _ => LineClient::over(socket),
        }
    }

    /// Sends `request` on a new connection, and gives the reply up to `expected`.
    pub(super) async fn expect(&self, door: Door, request: &str, expected: &str) -> String {
        let mut client = self.open(door).await;
        client.write(request).await;
        read_until(&mut client.0, expected).await
    }

    /// The head of a POST.
    pub(super) fn head(&self, path: &str, token: &str, length: usize) -> String {
        format!(
            "POST {path} HTTP/1.1\r\nHost: {NAME}\r\nAuthorization: Bearer {token}\r\nYAMTP-Method: POST\r\n\
             Connection: close\r\nContent-Type: text/json\r\nContent-Length: {length}\r\n\r\n"
        )
    }

    pub(super) fn post(&self, path: &str, token: &str, body: &str) -> String {
        self.head(path, token, body.len()) + body
    }

    /// A YAMTP request for `/echo.yamtp`, with these members beside `headers`.
    pub(super) fn echo(&self, auth: bool, members: &str) -> String {
        let headers = json!({"method": "POST", "mime": "text/json", "enc": null, "auth": auth});
        self.post(
            "/echo.yamtp",
            "none",
            &format!(r#"{{"headers": {headers}, {members}}}"#),
        )
    }

    /// The whole response to a login that the mock signs in the name of `issuer`.
    pub(super) async fn claim(&self, issuer: &str) -> String {
        let jti = fastrand::u128(..).to_string();
        let claims =
            json!({"iss": issuer, "aud": NAME, "iat": now(), "exp": now() + 60, "jti": jti});
        let body = json!({"assertion": self.mock.sign(&self.mock.header(), &claims)});
        let mut client = self.open(Door::Federation).await;
        client
            .write(self.post("/authenticate", "none", &body.to_string()))
            .await;
        String::from_utf8(client.rest().await).unwrap()
    }

    pub(super) async fn mock_token(&self) -> String {
        let response = self.claim(&self.mock.name).await;
        let body: Value = serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap();
        body["token"].as_str().expect(&response).to_owned()
    }

    /// A linked peer, a peer that logs in afresh, the operator, and a new client of each bridge.
    pub(super) async fn serves_the_well_behaved(&self) {
        let hello = json!({"hello": "there"});
        let ping = self
            .peer
            .call::<_, Value>(format!("{NAME}/status/monitor/ping"), &hello);
        assert_eq!(ping.timeout(PATIENCE).await.unwrap(), hello);
        self.mock_token().await;
        assert_eq!(self.daemon.get("/v1/host").await["name"], NAME);
        let add = format!("add name=\"{}\"::comments=\"x\"\n", fastrand::u64(..));
        self.expect(Door::Exon, &add, "New item registered").await;
        self.expect(
            Door::Yamtp,
            &self.echo(false, r#""message": {"n": 1}"#),
            r#""passes":true"#,
        )
        .await;
        self.expect(Door::Mira, "PI 7\n", "PO 7").await;
        self.expect(Door::Sabc, "CONNECT\n¶client-id::guest\n¶\0", "CONNECTED")
            .await;
        self.expect(Door::WebSocket, UPGRADE, "HTTP/1.1 101").await;
    }

    /// The most memory that the daemon has had resident.
    pub(super) fn peak_kib(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.daemon.pid())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }
}

pub(super) const UPGRADE: &str = "GET / HTTP/1.1\r\nHost: target.example\r\nConnection: Upgrade\r\n\
    Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

/// Reads until `expected` has come, and panics if the stream ends first.
pub(super) async fn read_until(stream: &mut (impl AsyncRead + Unpin), expected: &str) -> String {
    let mut bytes = Vec::new();
    loop {
        let read = timeout(PATIENCE, stream.read_buf(&mut bytes)).await;
        let text = String::from_utf8_lossy(&bytes);
        if text.contains(expected) {
            return text.into_owned();
        }
        assert!(
            matches!(read, Ok(Ok(1..))),
            "{read:?} before {expected:?}, after {text:?}"
        );
    }
}
