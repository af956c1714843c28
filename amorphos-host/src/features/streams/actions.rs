//! Declaring a streaming action. It is an ordinary action, which leaves its stream for
//! [`serving`](super::serving) to take. So guards and middleware need not know the difference.

use std::sync::Arc;

use amorphos_core::{Failure, Payload};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::rpc::{ActionName, Context, Service, encode_answer};

pub(super) type Payloads = BoxStream<'static, Result<Payload, Failure>>;

/// Among an action's details, says that it streams.
#[derive(Clone)]
pub(crate) struct Streaming;

/// Where the handler leaves its stream. Only a request that came through `open` has one.
#[derive(Clone, Default)]
pub(super) struct Slot(pub(super) Arc<Mutex<Option<Payloads>>>);

impl<S: Send + Sync + 'static> Service<S> {
    /// Adds an action whose handler returns a [`Stream`], for
    /// [`Host::stream`](crate::Host::stream) to read. Each item must encode as a JSON object, and
    /// the first `Err` ends the stream.
    ///
    /// The stream is polled only while its reader has room, and is dropped when the reader goes.
    /// Middleware, `handler-timeout` and the handler's transaction cover the time until the handler
    /// returns it. Guards are asked again each second, and a refusal ends it.
    ///
    /// ```
    /// # use amorphos_host::{Action, Context, Service};
    /// # #[derive(serde::Serialize, serde::Deserialize)] struct Number { n: u32 }
    /// const COUNT: Action<Number, Number> = Action::new("school", "abacus", "count");
    ///
    /// let abacus = Service::new("abacus").streaming_action(COUNT, async |_: Context, to: Number| {
    ///     Ok(futures_util::stream::iter((1..=to.n).map(|n| Ok(Number { n }))))
    /// });
    /// ```
    pub fn streaming_action<Q, A, F, T>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<T, Failure>> + Send + 'static,
        T: Stream<Item = Result<A, Failure>> + Send + 'static,
    {
        let start = move |cx: Context<S>, (): ()| {
            let slot = cx.get::<Slot>().ok_or_else(|| {
                let reason = "this action streams; read it with `amorphos stream`, \
                              POST /v1/stream or `Host::stream`";
                Failure::new("streaming-action", reason)
            });
            let starting = slot.and_then(|slot| {
                let request = cx.payload().parse()?;
                Ok((slot, handler(cx, request)))
            });
            async move {
                let (slot, starting) = starting?;
                let items = starting.await?.map(|item| encode_answer(&item?));
                *slot.0.lock() = Some(items.boxed());
                Ok(())
            }
        };
        // `start` has other types than `name` stands for, so it gets the name afterwards.
        self.action("", start).with_last(|entry| {
            entry.name = name.into_name();
            entry.name.details.insert(Streaming);
        })
    }
}
