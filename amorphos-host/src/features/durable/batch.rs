//! Requests of one ordered run that share a commit, so that each need not wait for the disk.
//!
//! A handler should not be able to tell. It has a savepoint, so its failure undoes nobody else's
//! writes. Before it waits for anything, or reads outside its transaction, the requests before it are
//! committed. No answer leaves before its commit.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use amorphos_core::{Payload, Request};
use amorphos_store::{Transaction, holding_reads};
use tokio::task::coop::unconstrained;
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::stored_answers::{self, StoredAnswers};
use super::work::{Share, Work};
use crate::rpc::{Invocation, Registered};

/// How long requests or events may go on joining one commit.
pub(crate) const LONGEST_BATCH: Duration = Duration::from_millis(50);
/// Few enough that the sender stores one batch's answers while the next is handled.
const MOST_IN_BATCH: usize = 128;

/// What is known of how a durable action takes to sharing commits.
#[derive(Default)]
pub(super) struct Batching {
    /// It was added with `batched_action`.
    pub(super) is_asked_for: bool,
    /// It has read the store with its transaction open, when it was too late to commit the others.
    pub(super) reads_late: AtomicBool,
    /// Nothing was in the way of its last batch.
    pub(super) went_well: AtomicBool,
}

impl Batching {
    /// If the action may share commits. Middleware is told that a handler's writes are committed, and
    /// may wait for anything, so an action with middleware may not.
    pub(super) fn of(action: &Registered) -> Option<&Self> {
        let batching = action.details.get::<Arc<Self>>()?;
        let has_only_guards = action.layers.iter().all(|layer| layer.as_guard().is_some());
        let reads_late = batching.reads_late.load(Relaxed) && !batching.is_asked_for;
        (has_only_guards && !reads_late).then_some(&**batching)
    }

    /// How many requests to let in for the next batch. They count against rate limits from then on.
    pub(super) fn size(&self) -> usize {
        match self.went_well.load(Relaxed) {
            true => MOST_IN_BATCH,
            false => 2,
        }
    }
}

/// A request that may share a commit.
pub(super) struct Member<'a> {
    pub(super) action: &'a Registered,
    pub(super) batching: &'a Batching,
    pub(super) request: &'a Request,
    pub(super) span: &'a Span,
}

/// The first requests of a run, as far as they have been handled together.
#[derive(Default)]
pub(super) struct Batch {
    /// Only the last may be a failure.
    pub(super) answers: Vec<Payload>,
    /// How many of those are committed.
    committed: usize,
    transaction: Option<Transaction>,
    /// Something was in the way, so the rest of the run had better be handled one at a time.
    pub(super) is_hindered: bool,
}

impl Batch {
    /// Handles and commits some of the first `members`, or none. It stops before a duplicate.
    pub(super) async fn of(run: &Invocation, members: &[Member<'_>]) -> Self {
        let (host, mut batch) = (&run.host, Self::default());
        let answers = host.part::<Arc<StoredAnswers>>();
        let copies = Vec::from_iter(members.iter().map(|one| answers.copies_of(one.request)));
        let locked = Vec::from_iter(copies.iter().map_while(|copies| copies.try_lock()));
        let members = &members[..locked.len()];
        let ids = Vec::from_iter(members.iter().map(|one| one.request.id().to_owned()));
        if let Some(store) = host.storage().opened()
            && let Ok(stored) = stored_answers::find(store, &run.origin.peer.name, ids).await
        {
            let began = Instant::now();
            let is_new = |one: &&Member<'_>| !stored.contains_key(one.request.id());
            for member in members.iter().take_while(is_new) {
                batch.add(run, member).await;
                let goes_well = !batch.is_hindered && !has_failed(&batch.answers);
                member.batching.went_well.store(goes_well, Relaxed);
                if !goes_well || began.elapsed() >= LONGEST_BATCH {
                    break;
                }
            }
        }
        batch.commit().await;
        batch.is_hindered |= batch.answers.is_empty();
        batch
    }

    /// Says whether that worked.
    async fn commit(&mut self) -> bool {
        let is_done = match self.transaction.take() {
            Some(transaction) => transaction.commit().await.is_ok(),
            None => true,
        };
        if !is_done {
            self.lose_uncommitted();
        }
        self.committed = self.answers.len();
        is_done
    }

    /// Leaves those requests to be handled again.
    fn lose_uncommitted(&mut self) {
        self.answers.truncate(self.committed);
        self.is_hindered = true;
    }

    async fn add(&mut self, run: &Invocation, member: &Member<'_>) {
        let (request, origin) = (member.request.clone(), run.origin.clone());
        let invocation = Invocation::new(run.host.clone(), request, origin, true);
        let Ok(work) = Work::deferred(&invocation) else {
            self.is_hindered = true;
            return;
        };
        let share = work.share.get_or_init(Share::default);
        *share.transaction.lock() = self.transaction.take();
        let handling = member.action.handle(&invocation);
        let mut handling = Box::pin(handling.instrument(member.span.clone()));
        // Gives `None` when the handler must not go on before those ahead of it are committed.
        let until_hindered = poll_fn(|cx| {
            // Unconstrained, so that it is pending only if it really waits.
            let (polled, reads) = holding_reads(|| pin!(unconstrained(&mut handling)).poll(cx));
            match polled {
                Poll::Pending if reads || !share.has_begun.load(Relaxed) => Poll::Ready(None),
                polled => polled.map(Some),
            }
        });
        let mut answer = until_hindered.await;
        if answer.is_none() {
            self.is_hindered = true;
            let has_begun = share.has_begun.load(Relaxed);
            member.batching.reads_late.fetch_or(has_begun, Relaxed);
            self.transaction = share.transaction.lock().take();
            // Its own writes may be among theirs by now. Then it is undone, and later run again.
            let may_go_on = match has_begun {
                true => self.answers.is_empty(),
                false => self.commit().await,
            };
            if may_go_on {
                answer = Some((&mut handling).await);
            }
        }
        drop(handling);
        invocation.abandon();
        self.is_hindered |= share.awaits_commit.load(Relaxed) && !member.batching.is_asked_for;
        self.transaction = share.transaction.lock().take();
        if self.transaction.is_none() && self.answers.len() > self.committed {
            return self.lose_uncommitted();
        }
        self.answers.extend(answer);
    }
}

pub(super) fn has_failed(answers: &[Payload]) -> bool {
    answers.last().is_some_and(|last| last.failure().is_some())
}
