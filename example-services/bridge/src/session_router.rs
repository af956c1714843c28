//! Carries a session's requests to the replica and task that hold its upstream connection. They
//! keep their order, and none is run twice.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use amorphos::{Failure, Host};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Session;
use crate::notes::take_notes;

const MOST_WAITING: usize = 64;
/// A replica that has not acknowledged a request by then loses the session.
const ACKNOWLEDGEMENT: Duration = Duration::from_secs(5);
const ANSWER: Duration = Duration::from_secs(60);

type Outcome<A> = Result<Option<A>, Failure>;

/// Gets a session's requests to the task that holds its logged-in upstream connection, which no other
/// session can reach. A request `Q` that arrives at another replica is carried to the one that
/// opened the session, and its answer `A` back.
pub struct SessionRouter<Q, A>(Arc<Shared<Q, A>>);

struct Shared<Q, A> {
    topic: String,
    held: Mutex<HashMap<String, Inbox<Q, A>>>,
    asked: Mutex<HashMap<u64, mpsc::Sender<Note<Q, A>>>>,
    next_id: AtomicU64,
}

type Inbox<Q, A> = mpsc::Sender<(Q, Reply<A>)>;

#[derive(Serialize, Deserialize)]
enum Note<Q, A> {
    Ask {
        replica: String,
        #[serde(rename = "turn")]
        id: u64,
        session: String,
        request: Q,
    },
    Taken(u64),
    Answer(u64, Result<A, (String, String)>),
    /// Not a `None` in `Answer`, which JSON cannot tell from an answer that is `null`.
    Gone(u64),
}

/// The requests of one session. Drop it when its connection is gone for good.
pub struct SessionRequests<Q, A> {
    router: SessionRouter<Q, A>,
    id: String,
    expires: Instant,
    requests: mpsc::Receiver<(Q, Reply<A>)>,
}

/// Where the answer to one request goes.
pub struct Reply<A>(oneshot::Sender<Result<A, Failure>>);

impl<A> Reply<A> {
    /// Answers.
    pub fn send(self, answer: Result<A, Failure>) {
        _ = self.0.send(answer);
    }
}

impl<Q, A> Clone for SessionRouter<Q, A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<Q, A> SessionRequests<Q, A> {
    /// The next request, or `None` once the session has expired. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Option<(Q, Reply<A>)> {
        timeout_at(self.expires, self.requests.recv()).await.ok()?
    }
}

impl<Q, A> Drop for SessionRequests<Q, A> {
    fn drop(&mut self) {
        self.router.0.held.lock().remove(&self.id);
    }
}

/// Forgets a forwarded request, even if its caller is cancelled.
struct Asked<'a, Q, A>(&'a Shared<Q, A>, u64);

impl<Q, A> Drop for Asked<'_, Q, A> {
    fn drop(&mut self) {
        self.0.asked.lock().remove(&self.1);
    }
}

impl<Q, A> SessionRouter<Q, A>
where
    Q: Serialize + DeserializeOwned + Send + 'static,
    A: Serialize + DeserializeOwned + Send + 'static,
{
    /// The router of `protocol`'s sessions.
    pub fn new(protocol: &str) -> Self {
        let (held, asked, next_id) = Default::default();
        Self(Arc::new(Shared {
            // Replicas of an earlier release listen under this name.
            topic: format!("{protocol}-tethers"),
            held,
            asked,
            next_id,
        }))
    }

    /// Starts taking requests from other replicas. Call it once, at launch.
    pub fn start(&self, host: &Host) {
        let router = self.clone();
        take_notes(host, &self.0.topic, move |host, note| {
            router.take(host, note)
        });
    }

    /// Takes the requests of a session that this replica has just opened.
    pub fn attach(&self, session: &Session) -> SessionRequests<Q, A> {
        let (inbox, requests) = mpsc::channel(MOST_WAITING);
        self.0.held.lock().insert(session.id().to_owned(), inbox);
        let left = session
            .expires()
            .duration_since(SystemTime::now())
            .unwrap_or_default();
        SessionRequests {
            router: self.clone(),
            id: session.id().to_owned(),
            expires: Instant::now() + left,
            requests,
        }
    }

    /// Hands `request` to the session's [`SessionRequests`] and waits for its answer. `None` means that the
    /// task is gone and the request was not run: the user has to log in again. If its replica says
    /// nothing, this ends the session and fails with `unavailable`.
    pub async fn ask(
        &self,
        host: &Host,
        session: &Session,
        request: Q,
    ) -> Result<Option<A>, Failure> {
        let replicas = host.replicas();
        if session.replica == replicas.id() || !replicas.is_clustered() {
            return self.enqueue(session.id(), request).await;
        }
        let asked = Asked(&self.0, self.0.next_id.fetch_add(1, Ordering::Relaxed));
        let (inbox, mut notes) = mpsc::channel(2);
        self.0.asked.lock().insert(asked.1, inbox);
        let ask = Note::Ask {
            replica: replicas.id().to_owned(),
            id: asked.1,
            session: session.id().to_owned(),
            request,
        };
        self.tell(host, &session.replica, ask).await?;
        let note = match timeout(ACKNOWLEDGEMENT, notes.recv()).await {
            Ok(Some(Note::Taken(_))) => timeout(ANSWER, notes.recv()).await.ok().flatten(),
            Ok(note) => note,
            Err(_) => {
                replicas.check()?;
                // A replica that is only slow may yet run the request. One that is dead would
                // otherwise hold up every later request of the session too.
                session.end(&host.store().await?).await?;
                None
            }
        };
        match note {
            Some(Note::Answer(_, answer)) => answer
                .map(Some)
                .map_err(|(code, reason)| Failure::new(code, reason)),
            Some(Note::Gone(_)) => Ok(None),
            _ => Err(Failure::unavailable(
                "the replica that holds the session did not answer",
            )),
        }
    }

    /// Queues the request before it returns, so that requests keep their order.
    fn enqueue(&self, id: &str, request: Q) -> impl Future<Output = Outcome<A>> + use<Q, A> {
        let (reply, answer) = oneshot::channel();
        let queued = self
            .0
            .held
            .lock()
            .get(id)
            .map(|inbox| inbox.try_send((request, Reply(reply))));
        async move {
            match queued {
                Some(Ok(())) => match answer.await {
                    Ok(answer) => answer.map(Some),
                    Err(_) => Err(Failure::unavailable(
                        "the session's upstream connection has ended",
                    )),
                },
                Some(Err(mpsc::error::TrySendError::Full(_))) => Err(Failure::overloaded(format!(
                    "{MOST_WAITING} requests of this session are waiting"
                ))),
                _ => Ok(None),
            }
        }
    }

    fn take(&self, host: &Host, note: Note<Q, A>) {
        match note {
            Note::Ask {
                replica,
                id,
                session,
                request,
            } => {
                let (answer, router, own) =
                    (self.enqueue(&session, request), self.clone(), host.clone());
                host.spawn(async move {
                    _ = router.tell(&own, &replica, Note::Taken(id)).await;
                    let note = match answer.await {
                        Ok(Some(answer)) => Note::Answer(id, Ok(answer)),
                        Ok(None) => Note::Gone(id),
                        Err(failure) => {
                            Note::Answer(id, Err((failure.code().into(), failure.reason().into())))
                        }
                    };
                    _ = router.tell(&own, &replica, note).await;
                });
            }
            Note::Taken(id) | Note::Answer(id, _) | Note::Gone(id) => {
                if let Some(inbox) = self.0.asked.lock().get(&id) {
                    _ = inbox.try_send(note);
                }
            }
        }
    }

    async fn tell(&self, host: &Host, replica: &str, note: Note<Q, A>) -> Result<(), Failure> {
        let note = serde_json::to_vec(&note).map_err(|_| Failure::internal())?;
        Ok(host
            .replicas()
            .send_to(replica, &self.0.topic, note)
            .await?)
    }
}

crate::debug_only! { SessionRouter<Q, A> {} }
crate::debug_only! { SessionRequests<Q, A> {} }
crate::debug_only! { Reply<A> {} }
