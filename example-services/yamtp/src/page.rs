//! Pages that an application adds. A handler gets only requests that are well-formed and, if they
//! write, logged in.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use amorphos::{Context, Failure};
use serde::Deserialize;
use serde_json::Value;

use crate::exact::ExactRequest;
use crate::{Method, Outcome};

type Handling = Pin<Box<dyn Future<Output = Result<Outcome, Failure>> + Send>>;
pub(crate) type Handler = Arc<dyn Fn(PageCall) -> Handling + Send + Sync>;

/// A page: a handler for each method that it takes. Any other method gets 405.
///
/// `PUT`, `UPDATE` and `DELETE` reach their handlers only with a valid login, and are durable: what
/// they write through [`Context::transaction`] happens once. So is `POST`, unless
/// [`Settings::durable_post`](crate::Settings::durable_post) turns that off, but it needs no login.
#[derive(Clone, Default)]
#[must_use]
pub struct Page {
    pub(crate) handlers: BTreeMap<Method, Handler>,
}

impl Page {
    /// A page that takes no method yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Handles `method`. A failure becomes the status code that `spec/yamtp.md` gives for its code.
    pub fn on<F>(
        mut self,
        method: Method,
        handler: impl Fn(PageCall) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Outcome, Failure>> + Send + 'static,
    {
        self.handlers
            .insert(method, Arc::new(move |call| Box::pin(handler(call))));
        self
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.handlers.keys()).finish()
    }
}

/// A request as a [`Page`]'s handler sees it: decoded, checked against its type, and logged in.
pub struct PageCall {
    pub(crate) context: Context,
    pub(crate) request: ExactRequest,
    /// The message as a `Value`.
    pub(crate) nearest: Value,
    pub(crate) user: Option<String>,
}

impl PageCall {
    /// The message, with each number as the nearest double or 64-bit integer.
    pub fn message(&self) -> &Value {
        &self.nearest
    }

    /// The message as JSON text, with each number exactly as the client wrote it.
    pub fn message_json(&self) -> String {
        self.request.message.to_string()
    }

    /// The message as a `T`. The failure is `invalid-payload`, which is 422.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Failure> {
        T::deserialize(self.message()).map_err(|error| {
            Failure::invalid_payload(format!(
                "the message is not what {} takes: {error}",
                self.request.page
            ))
        })
    }

    /// The message's type.
    pub fn mime(&self) -> &str {
        self.request.mime_or_default()
    }

    /// The account whose credentials came with the request.
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The calling host, the store and the transaction.
    pub fn context(&self) -> &Context {
        &self.context
    }
}

/// Leaves out the message.
impl fmt::Debug for PageCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageCall")
            .field("page", &self.request.page)
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}
