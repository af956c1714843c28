//! What an application implements to decide what messages do. A handler acts only for the session
//! that it was called for.

use std::fmt;
use std::sync::Arc;

use amorphos::{Failure, Host};
use amorphos_bridge::Session;
use async_trait::async_trait;

use super::open_sessions::OpenSessions;
use super::router::Router;
use crate::Message;
use crate::service::{Push, failures, push_to};

/// What the built-in engine does with its clients' messages. Those of one native client come one at
/// a time, in order.
///
/// A failure reaches the client as an ERROR. One whose code is a number, as in
/// `Failure::new("402", "pay first")`, has that `error-code`.
///
/// ```
/// use amorphos::Failure;
/// use amorphos_sabc::{Exchange, Handler, Message, Relay, Settings, async_trait};
///
/// struct Greeter;
///
/// #[async_trait]
/// impl Handler for Greeter {
///     async fn message(&self, exchange: &Exchange, message: Message) -> Result<Option<Message>, Failure> {
///         match message.body.as_str() {
///             "Hola" => Ok(Some(message.reply(format!("Hola, {}", exchange.client_id())))),
///             _ => Relay.message(exchange, message).await,
///         }
///     }
/// }
///
/// let settings = Settings::default().handler(Greeter);
/// ```
#[async_trait]
pub trait Handler: Send + Sync + 'static {
    /// Takes a message, and gives its response if it has one now. One that is given for a
    /// `send-only` message is dropped. To respond later, use [`Exchange::push`].
    async fn message(
        &self,
        exchange: &Exchange,
        message: Message,
    ) -> Result<Option<Message>, Failure>;

    /// Takes a response or ERROR that answers no relayed message, such as one to a message that the
    /// handler pushed. By default a response is refused and an ERROR is dropped.
    async fn response(&self, exchange: &Exchange, response: Message) -> Result<(), Failure> {
        let _ = exchange;
        match response.error_code {
            Some(_) => Ok(()),
            None => Err(failures::no_such_message()),
        }
    }
}

/// The built-in handler. It relays a message that has the header `to`, and answers any other `OK`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Relay;

#[async_trait]
impl Handler for Relay {
    async fn message(
        &self,
        exchange: &Exchange,
        message: Message,
    ) -> Result<Option<Message>, Failure> {
        match message.headers.get("to").cloned() {
            Some(to) => exchange.relay(&to, message).await.map(|()| None),
            None => Ok(Some(message.reply("OK"))),
        }
    }
}

/// A handler's way to one session. A clone can be kept, to push to its client later.
#[derive(Clone)]
pub struct Exchange {
    pub(super) sessions: Arc<OpenSessions>,
    pub(super) router: Arc<Router>,
    pub(super) body_bytes: usize,
    pub(super) host: Host,
    pub(super) session: Session,
}

impl Exchange {
    /// Whose session it is.
    pub fn client_id(&self) -> &str {
        self.session.user()
    }

    /// Whether the client gave no passcode, so that its id proves nothing.
    pub fn is_anonymous(&self) -> bool {
        self.session.account().is_none()
    }

    /// The host that the engine runs on.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Sends the client a message, response or ERROR. This ends once it is queued for the client,
    /// and fails with `no-such-session` if the client has gone.
    pub async fn push(&self, message: Message) -> Result<(), Failure> {
        message.check(self.body_bytes)?;
        push_to(
            &self.host,
            &self.session,
            &Push::new(self.session.id(), message),
        )
        .await
    }

    /// Sends `message` from this client to `CLIENT` or `CLIENT@HOST`. Unless it is `send-only`, the
    /// engine carries its response back.
    pub async fn relay(&self, to: &str, message: Message) -> Result<(), Failure> {
        message.check(self.body_bytes)?;
        self.router
            .relay(&self.host, &self.session, to, message)
            .await
    }

    /// Ends the session, and has its client sent DISCONNECTING.
    pub async fn disconnect(&self) -> Result<(), Failure> {
        self.sessions.end(&self.host, self.session.id()).await?;
        push_to(&self.host, &self.session, &Push::end(self.session.id())).await
    }
}

impl fmt::Debug for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Exchange")
            .field("client_id", &self.client_id())
            .field("is_anonymous", &self.is_anonymous())
            .finish_non_exhaustive()
    }
}
