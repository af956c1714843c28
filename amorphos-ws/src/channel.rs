//! A joined channel, at either end. It lives for as long as bytes move, since a heartbeat may wait
//! behind a large packet.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use amorphos_core::Packet;
use amorphos_host::connection::{Closing, Inlet, Link, async_trait};
use amorphos_host::{Error, ErrorKind};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_tungstenite::tungstenite::Utf8Bytes;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use crate::frame::Frame;
use crate::socket::{End, Socket};

const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// Replies that may wait to be written before reading stops.
const UNWRITTEN_REPLIES: usize = 64;

/// Takes a socket back once its channel is left, with the frames to write and one to read first.
pub(crate) type AwaitJoin = Box<dyn Fn(Socket, Vec<String>, Option<Utf8Bytes>) + Send + Sync>;

pub(crate) enum Role {
    Dialler { heartbeat: Duration },
    Acceptor(AwaitJoin),
}

pub(crate) struct Channel {
    socket: Socket,
    role: Role,
    topic: String,
    join_ref: Option<String>,
    /// A packet's frame up to its payload.
    head: String,
    /// Nothing more may be sent on this join.
    left: AtomicBool,
}

/// How reading a channel ends.
enum Exit {
    Socket(End),
    /// The peer has left, or joins anew, with this frame. The socket goes on.
    Left(Utf8Bytes),
}

impl<T: Into<End>> From<T> for Exit {
    fn from(end: T) -> Self {
        Self::Socket(end.into())
    }
}

impl Channel {
    pub(crate) fn new(socket: Socket, role: Role, join: &Frame<'_>) -> Self {
        socket.set_joined(true);
        let mut head = Frame {
            reference: None,
            event: "packet".into(),
            payload: "",
            ..join.clone()
        }
        .encode();
        head.pop();
        let (topic, join_ref) = (
            join.topic.to_string(),
            join.join_ref.as_deref().map(str::to_owned),
        );
        Self {
            socket,
            role,
            topic,
            join_ref,
            head,
            left: AtomicBool::new(false),
        }
    }

    /// Replies go through a queue. Were the reader to wait for its turn to write, two hosts that
    /// both had much to send would each wait for the other to read.
    async fn read(
        &self,
        inlet: &Inlet,
        replies: mpsc::Sender<String>,
    ) -> Result<std::convert::Infallible, Exit> {
        loop {
            let Some(text) = self.socket.read().await? else {
                continue;
            };
            if let Some(reply) = self.react(inlet, &text).await? {
                _ = replies.send(reply).await;
            }
        }
    }

    async fn react(&self, inlet: &Inlet, text: &Utf8Bytes) -> Result<Option<String>, Exit> {
        let frame = Frame::decode(text)?;
        let (is_ours, accepts_joins) = (
            frame.topic == self.topic,
            matches!(self.role, Role::Acceptor(_)),
        );
        let stale =
            frame.join_ref.is_some() && frame.join_ref.as_deref() != self.join_ref.as_deref();
        if is_ours && frame.event == "packet" && !stale {
            return Ok(match inlet.receive(frame.payload).await {
                Ok(()) => frame.reference.is_some().then(|| frame.ok()),
                Err(refusal) => Some(frame.error(refusal.code(), refusal.reason())),
            });
        }
        let payload = frame.value()?;
        Ok(match &*frame.event {
            "phx_join" if is_ours && accepts_joins => return Err(Exit::Left(text.clone())),
            "phx_join" => Some(frame.error("bad-request", "this socket has joined another topic")),
            _ if !is_ours => frame.reply_unjoined(),
            _ if stale => None,
            "phx_leave" if accepts_joins => return Err(Exit::Left(text.clone())),
            "phx_close" | "phx_error" => {
                return Err(End::Fault(
                    CloseCode::Normal,
                    "the peer has closed the channel".into(),
                )
                .into());
            }
            "phx_reply" if payload["status"] == "ok" => None,
            "phx_reply" if payload["response"]["reason"] == "unmatched topic" => {
                let reason = "the peer has forgotten the channel: unmatched topic";
                return Err(End::Fault(CloseCode::Normal, reason.into()).into());
            }
            "phx_reply" => {
                let text = |name| payload["response"][name].as_str();
                inlet.refused(
                    text("error-code").unwrap_or_default(),
                    text("reason").unwrap_or("no reason given"),
                );
                None
            }
            _ => Some(frame.error("bad-request", "the only event is packet")),
        })
    }

    /// Ends when the other side seems gone.
    async fn watch(&self, frames: mpsc::Sender<String>) -> End {
        let Role::Dialler { heartbeat } = self.role else {
            let (step, mut silent) = (LONGEST_SILENCE / 12, Duration::ZERO);
            while silent < LONGEST_SILENCE {
                sleep(step).await;
                silent = if self.socket.take_sign_of_life() {
                    Duration::ZERO
                } else {
                    silent + step
                };
            }
            return End::Fault(
                CloseCode::Policy,
                format!("silent for {LONGEST_SILENCE:?}; send heartbeats"),
            );
        };
        // The join had the first ref.
        for number in 2u64.. {
            sleep(heartbeat).await;
            if !self.socket.take_sign_of_life() && number > 2 {
                break;
            }
            let reference = Some(number.to_string().into());
            let frame = Frame {
                join_ref: None,
                reference,
                topic: "phoenix".into(),
                event: "heartbeat".into(),
                payload: "{}",
            };
            _ = frames.try_send(frame.encode());
        }
        End::Broken(format!("a heartbeat had no reply within {heartbeat:?}"))
    }

    async fn close_when_asked(&self, inlet: &Inlet) -> std::convert::Infallible {
        let why = inlet.closing().await;
        let code = match why {
            Closing::Idle => CloseCode::Normal,
            Closing::Revoked => CloseCode::Policy,
            Closing::Shutdown => CloseCode::Away,
            _ => CloseCode::Error,
        };
        self.socket.close(code, &why.to_string()).await;
        std::future::pending().await
    }

    /// The `phx_close` that ends this join.
    fn farewell(&self) -> String {
        let join_ref = self.join_ref.as_deref().map(Into::into);
        Frame {
            reference: join_ref.clone(),
            join_ref,
            topic: (&self.topic).into(),
            event: "phx_close".into(),
            payload: "{}",
        }
        .encode()
    }
}

#[async_trait]
impl Link for Channel {
    async fn send(&self, packet: Packet) -> Result<(), Error> {
        let mut writer = self.socket.writer().await;
        if self.left.load(Relaxed) {
            return Err(Error::new(ErrorKind::Unreachable, "the channel has closed"));
        }
        writer
            .write([&self.head, packet.as_str(), "]"].concat())
            .await
    }

    fn progress(&self) -> u64 {
        self.socket.bytes_written()
    }

    fn is_two_way(&self) -> bool {
        true
    }

    async fn run(&self, inlet: Inlet) -> Result<(), Error> {
        let (frames, mut unwritten) = mpsc::channel(UNWRITTEN_REPLIES);
        let write = async {
            while let Some(frame) = unwritten.recv().await {
                _ = self.socket.write(frame).await;
            }
            std::future::pending().await
        };
        let exit = tokio::select! {
            Err(exit) = self.read(&inlet, frames.clone()) => exit,
            end = self.watch(frames) => end.into(),
            never = self.close_when_asked(&inlet) => match never {},
            never = write => never,
        };
        self.left.store(true, Relaxed);
        let mut last_frames: Vec<_> = std::iter::from_fn(|| unwritten.try_recv().ok()).collect();
        match (exit, &self.role) {
            (Exit::Left(frame), Role::Acceptor(await_join)) => {
                let leaving = Frame::decode(&frame)
                    .ok()
                    .filter(|frame| frame.event == "phx_leave");
                let rejoin = leaving.is_none().then(|| frame.clone());
                last_frames.extend(
                    leaving
                        .map(|leave| leave.ok())
                        .into_iter()
                        .chain([self.farewell()]),
                );
                await_join(self.socket.clone(), last_frames, rejoin);
                Ok(())
            }
            (Exit::Left(_), Role::Dialler { .. }) => Ok(()),
            (Exit::Socket(end), _) => {
                let outcome = match end {
                    End::Closed(CloseCode::Normal, _) => Ok(()),
                    _ => Err(end.error()),
                };
                // In a task of its own, so that the host stops using the link at once.
                let socket = self.socket.clone();
                tokio::spawn(async move { socket.finish(last_frames, &end).await });
                outcome
            }
        }
    }
}
