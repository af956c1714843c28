//! Durable actions: one run for each sending host and id, and the stored answer for every repeat.
//! This is the innermost middleware of such an action.

use std::sync::Arc;

use amorphos_core::{Failure, Payload};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::batch::Batching;
use super::stored_answers::{StoredAnswers, store_answer};
use super::work::Work;
use crate::rpc::middleware::Next;
use crate::rpc::{ActionName, Context, Invocation, Layer, Service};

impl<S: Send + Sync + 'static> Service<S> {
    /// Adds an action that runs once per sending host and message id.
    ///
    /// Its answer is stored for 7 days, together with what it writes through
    /// [`Context::transaction`] and sends through [`Context::send`], and a duplicate gets the stored
    /// answer. So those effects happen exactly once, whatever crashes; any other happens at least
    /// once. A failure that is worth a retry is not stored. Stored answers count towards
    /// [`Limits::stored_bytes_per_peer`](crate::Limits::stored_bytes_per_peer).
    ///
    /// ```
    /// # use amorphos_core::Failure;
    /// # use amorphos_host::{Context, Protocol, Service};
    /// # use amorphos_store::{Schema, sql};
    /// const TABLES: Schema = Schema::new("poll", &["CREATE TABLE votes (voter TEXT)"]);
    ///
    /// async fn vote(cx: Context, (): ()) -> Result<(), Failure> {
    ///     let insert = sql("INSERT INTO votes VALUES ($1)").bind(cx.sender().host().as_str());
    ///     cx.transaction().await?.execute(insert).await?;
    ///     Ok(()) // The row and this answer commit together.
    /// }
    ///
    /// let booth = Service::new("booth").durable_action("vote", vote);
    /// let poll = Protocol::new("poll", "1.0.0").schema(TABLES).service(booth);
    /// ```
    pub fn durable_action<Q, A, F>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        let once = Layer::Around(Arc::new(|invocation, next| {
            Box::pin(run_once(invocation, next))
        }));
        self.action(name, handler).with_last(|entry| {
            entry.durable = Some(once);
            entry.name.details.insert(Arc::new(Batching::default()));
        })
    }

    /// Adds a [durable action](Self::durable_action) whose sends under one order key share commits
    /// even if its handler uses [`Context::after_commit`].
    ///
    /// Otherwise that function runs before the next request's handler does, which takes a commit for
    /// each request. Here it may run after the handlers of later requests.
    pub fn batched_action<Q, A, F>(
        self,
        name: impl ActionName<Q, A>,
        handler: impl Fn(Context<S>, Q) -> F + Send + Sync + 'static,
    ) -> Self
    where
        Q: DeserializeOwned + 'static,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Failure>> + Send + 'static,
    {
        let batching = Arc::new(Batching {
            is_asked_for: true,
            ..Batching::default()
        });
        self.durable_action(name, handler)
            .with_last(|entry| _ = entry.name.details.insert(batching))
    }
}

async fn run_once(invocation: Arc<Invocation>, next: Next) -> Result<Payload, Failure> {
    let (host, work) = (&invocation.host, Work::deferred(&invocation)?);
    let copies = host
        .part::<Arc<StoredAnswers>>()
        .copies_of(&invocation.request);
    // A batch has done this for all its requests at once.
    let mut _alone = None;
    if work.share.get().is_none() {
        _alone = Some(copies.lock().await);
        if let Some(answer) = copies.stored_answer().await? {
            return Ok(answer);
        }
    }
    host.quota().check(&invocation.request)?;
    let outcome = next.run().await;
    let answer = outcome
        .clone()
        .unwrap_or_else(|failure| failure.to_payload());
    // An `Ok` may hold a failure too, as when a handler passes on the raw answer of another.
    if answer
        .failure()
        .is_some_and(|failure| failure.is_retryable())
    {
        invocation.abandon();
        return outcome;
    }
    let mut transaction = work.take_transaction(host).await?;
    if !store_answer(&invocation, &mut transaction, &answer).await? {
        // Another replica finished first. Its run stands, and ours is undone.
        drop(transaction);
        invocation.abandon();
        return copies.stored_answer().await?.ok_or_else(Failure::internal);
    }
    work.commit_in(host, transaction).await?;
    outcome
}
