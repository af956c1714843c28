//! A native peer that shares no code with the bridge. In what it writes, `|` stands for the
//! delimiter and `$` for the session's id.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use amorphos_bridge::{Bridge, Listeners};
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncBufReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{WebSocketStream, client_async};

use crate::support::bridge::{FRONT, Io, LineClient, Rig};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Over {
    Tcp,
    WebSocket,
}

pub(super) const BOTH: [Over; 2] = [Over::Tcp, Over::WebSocket];

enum Wire {
    Tcp(LineClient),
    WebSocket(Box<WebSocketStream<Box<dyn Io>>>),
}

#[derive(Debug)]
pub(super) struct Frame {
    pub(super) command: String,
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: String,
}

impl Frame {
    /// Empty if it is not there.
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    /// Its `ref-msg-id`, and its body or else its `error-code`.
    pub(super) fn gist(&self) -> (&str, &str) {
        let what = match self.command.as_str() {
            "MESSAGE" => &self.body,
            "ERROR" => self.header("error-code"),
            other => other,
        };
        (self.header("ref-msg-id"), what)
    }
}

pub(super) struct Client {
    wire: Wire,
    pub(super) delimiter: Vec<u8>,
    pub(super) session: String,
}

fn split<'a>(bytes: &'a [u8], delimiter: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = bytes
        .windows(delimiter.len())
        .position(|window| window == delimiter)?;
    Some((&bytes[..at], &bytes[at + delimiter.len()..]))
}

impl Client {
    pub(super) async fn over(stream: impl Io + 'static, over: Over) -> Self {
        let wire = match over {
            Over::Tcp => Wire::Tcp(LineClient::over(stream)),
            Over::WebSocket => {
                let upgrade = client_async("ws://127.0.0.1/", Box::new(stream) as Box<dyn Io>);
                Wire::WebSocket(Box::new(upgrade.await.unwrap().0))
            }
        };
        Self {
            wire,
            delimiter: "\n¶".into(),
            session: String::new(),
        }
    }

    pub(super) async fn dial(address: SocketAddr, over: Over) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self::over(socket, over).await
    }

    /// A connection to `FRONT`, with no session yet.
    pub(super) async fn open(rig: &Rig<impl Bridge + Clone>, over: Over) -> Self {
        Self::dial(rig.node(FRONT).listeners.addresses()[over as usize], over).await
    }

    /// An anonymous client of `FRONT`.
    pub(super) async fn join(rig: &Rig<impl Bridge + Clone>, over: Over, id: &str) -> Self {
        Self::join_at(&rig.node(FRONT).listeners, over, id).await
    }

    pub(super) async fn join_at(listeners: &Listeners, over: Over, id: &str) -> Self {
        let mut client = Self::dial(listeners.addresses()[over as usize], over).await;
        client.connect(&format!("client-id::{id}")).await;
        client
    }

    pub(super) async fn connect(&mut self, headers: &str) -> Frame {
        let welcome = self.ask(&format!("CONNECT|{headers}|\0")).await;
        assert_eq!(welcome.command, "CONNECTED", "{welcome:?}");
        self.session = welcome.header("session-id").into();
        welcome
    }

    pub(super) fn spell(&self, frame: &str) -> Vec<u8> {
        let frame = frame.replace('$', &self.session);
        let sections: Vec<_> = frame.split('|').map(str::as_bytes).collect();
        sections.join(&self.delimiter[..])
    }

    pub(super) async fn write(&mut self, frame: &str) {
        self.write_bytes(self.spell(frame)).await;
    }

    pub(super) async fn write_bytes(&mut self, bytes: Vec<u8>) {
        match &mut self.wire {
            Wire::Tcp(stream) => stream.write(bytes).await,
            Wire::WebSocket(socket) => {
                let binary =
                    |error: std::string::FromUtf8Error| Message::binary(error.into_bytes());
                let message = String::from_utf8(bytes).map_or_else(binary, Message::text);
                socket.send(message).await.unwrap();
            }
        }
    }

    /// Over TCP, a byte at a time.
    pub(super) async fn trickle(&mut self, frame: &str) {
        let bytes = self.spell(frame);
        match &mut self.wire {
            Wire::Tcp(stream) => stream.trickle(bytes).await,
            Wire::WebSocket(_) => self.write(frame).await,
        }
    }

    /// Sends a one-frame message.
    pub(super) async fn say(&mut self, headers: &str, body: &str) {
        self.write(&format!("MESSAGE|session-id::$\n{headers}|{body}|\0"))
            .await;
    }

    pub(super) async fn reply(&mut self, to: &Frame, body: &str) {
        self.say(&format!("ref-msg-id::{}", to.header("msg-id")), body)
            .await;
    }

    /// The next frame, which must have a terminator, or `None` once the connection has ended.
    pub(super) async fn next(&mut self) -> Option<Frame> {
        let terminator = [&self.delimiter[..], b"\0"].concat();
        let read = async {
            match &mut self.wire {
                Wire::Tcp(stream) => {
                    let mut bytes = Vec::new();
                    while !bytes.ends_with(&terminator) {
                        let read = stream.0.read_until(0, &mut bytes).await;
                        read.ok().filter(|length| *length > 0)?;
                    }
                    Some(bytes)
                }
                Wire::WebSocket(socket) => {
                    let mut message = socket.next().await?.ok()?;
                    while message.is_ping() {
                        message = socket.next().await?.ok()?;
                    }
                    (!message.is_close()).then(|| message.into_data().into())
                }
            }
        };
        let bytes = timeout(Duration::from_secs(90), read)
            .await
            .expect("no frame came")?;
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let frame = bytes.strip_suffix(&terminator[..]).expect("a terminator");
        let (command, rest) = split(frame, &self.delimiter).unwrap();
        let (head, body) = split(rest, &self.delimiter).unwrap_or((rest, b""));
        let header = |line: &str| {
            line.split_once("::")
                .map(|(k, v)| (k.into(), v.into()))
                .unwrap()
        };
        let frame = Frame {
            command: text(command),
            headers: text(head).lines().map(header).collect(),
            body: text(body),
        };
        if !self.session.is_empty() {
            assert_eq!(frame.header("session-id"), self.session, "{frame:?}");
        }
        Some(frame)
    }

    pub(super) async fn read(&mut self) -> Frame {
        self.next().await.expect("the connection ended")
    }

    pub(super) async fn ask(&mut self, frame: &str) -> Frame {
        self.write(frame).await;
        self.read().await
    }

    pub(super) async fn expect(&mut self, ref_msg_id: &str, what: &str) -> Frame {
        let frame = self.read().await;
        assert_eq!(frame.gist(), (ref_msg_id, what), "{frame:?}");
        frame
    }

    /// Shows that the session works, and that nothing else was on its way.
    pub(super) async fn ping(&mut self) {
        self.say("msg-id::ping", "ping").await;
        self.expect("ping", "OK").await;
    }

    pub(super) async fn expect_end(&mut self) {
        self.expect("", "DISCONNECTING").await;
        assert!(self.next().await.is_none());
    }
}

/// Has `from` send `count` messages at once, which `to` answers, and checks the order both ways.
pub(super) async fn converse(
    from: &mut Client,
    to: &mut Client,
    [sender, recipient]: [&str; 2],
    count: usize,
) {
    for n in 0..count {
        from.say(
            &format!("msg-id::{n}\nto::{recipient}"),
            &format!("question {n}"),
        )
        .await;
    }
    for n in 0..count {
        let question = to.expect("", &format!("question {n}")).await;
        assert_eq!(question.header("from"), sender);
        to.reply(&question, &format!("answer {n}")).await;
    }
    for n in 0..count {
        let answer = from.expect(&n.to_string(), &format!("answer {n}")).await;
        assert_eq!(answer.header("from"), recipient);
    }
}
