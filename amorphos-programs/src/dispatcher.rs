//! The task that does for one service what its [`Pace`] decides. All copies of a request share one
//! post and its answer.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::{Context, Failure, Payload, Request, telemetry};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::{Instrument, Span};

use crate::endpoint::{Answer, Endpoint, is_down};
use crate::pace::{Action, Ending, Key, Pace};
use crate::slow_answers::SlowAnswers;

/// After this long without an answer, a sender may soon send its request again.
const SLOW: Duration = Duration::from_secs(5);

/// The way to one program, and the state of the service that it answers for. The host's limits on
/// running requests bound what is in it.
#[derive(Debug)]
pub struct Queue(mpsc::UnboundedSender<Job>);

struct Job {
    cx: Context<Queue>,
    message: Request,
    trace: Option<telemetry::TraceParent>,
    span: Span,
    reply: oneshot::Sender<Answer>,
}

/// A request that is waiting or posted.
struct Open {
    cx: Context<Queue>,
    /// `None` once it is posted.
    message: Option<Request>,
    span: Span,
    arrived: Instant,
    replies: Vec<oneshot::Sender<Answer>>,
    post: Option<AbortHandle>,
    /// Makes a stop wait for it, once no handler does.
    late: Option<TaskTrackerToken>,
}

struct Dispatcher {
    endpoint: Arc<Endpoint>,
    pace: Pace,
    /// Keyed, so that no host can make two messages collide.
    hasher: RandomState,
    open: HashMap<Key, Open>,
    posts: JoinSet<(Key, Answer, Option<Duration>)>,
    slow: SlowAnswers,
}

/// Gives a service's queue, and the task that serves it.
pub(crate) fn new(endpoint: Endpoint) -> (Queue, impl Future<Output = ()>) {
    let (queue, jobs) = mpsc::unbounded_channel();
    let dispatcher = Dispatcher {
        pace: endpoint.pace(),
        endpoint: Arc::new(endpoint),
        hasher: RandomState::new(),
        open: HashMap::new(),
        posts: JoinSet::new(),
        slow: SlowAnswers::default(),
    };
    (Queue(queue), dispatcher.run(jobs))
}

impl Queue {
    /// The program's answer to `message`, which stands for the request that `cx` is handling.
    pub async fn ask(cx: Context<Self>, message: Request) -> Result<Payload, Failure> {
        let (reply, answer) = oneshot::channel();
        _ = cx.state().0.send(Job {
            cx: cx.clone(),
            message,
            trace: telemetry::current(),
            span: Span::current(),
            reply,
        });
        answer.await.unwrap_or_else(|_| Err(is_down()))
    }
}

impl Dispatcher {
    async fn run(mut self, mut jobs: mpsc::UnboundedReceiver<Job>) {
        loop {
            let now = Instant::now();
            for (key, action) in self.pace.poll(now) {
                self.act(key, action);
            }
            let deadline = self.pace.deadline(now);
            tokio::select! {
                job = jobs.recv() => match job {
                    Some(job) => self.take(job),
                    None => return,
                },
                Some(ended) = self.posts.join_next() => {
                    if let Ok((key, answer, retry_after)) = ended {
                        self.finish(key, answer, retry_after);
                    }
                }
                () = tokio::time::sleep_until(deadline.unwrap_or(now).into()), if deadline.is_some() => {}
            }
        }
    }

    fn take(&mut self, mut job: Job) {
        // The whole message counts, since a host that has restarted may use an id again.
        let (key, now) = (self.hasher.hash_one(job.message.to_json()), Instant::now());
        // Only now, since it differs on each try.
        job.message.set_traceparent(job.trace);
        if let Some(answer) = self.slow.get(key, now) {
            _ = job
                .reply
                .send(answer.failure().map_or_else(|| Ok(answer.clone()), Err));
        } else if let Some(open) = self.open.get_mut(&key) {
            open.replies.push(job.reply);
            self.pace.repeated(key, now);
        } else {
            let peer = self.hasher.hash_one(job.message.sender().host());
            self.pace.arrived(key, peer, now);
            let open = Open {
                cx: job.cx,
                message: Some(job.message),
                span: job.span,
                arrived: now,
                replies: vec![job.reply],
                post: None,
                late: None,
            };
            self.open.insert(key, open);
        }
    }

    fn act(&mut self, key: Key, action: Action) {
        let Some(open) = self.open.get_mut(&key) else {
            return;
        };
        let down = |cause| open.span.in_scope(|| self.endpoint.down(cause));
        let failure = match action {
            Action::Post => {
                let Some(message) = open.message.take() else {
                    return;
                };
                let endpoint = Arc::clone(&self.endpoint);
                let post = async move {
                    let (answer, retry_after) = endpoint.post(&message).await;
                    (key, answer, retry_after)
                };
                open.post = Some(self.posts.spawn(post.instrument(open.span.clone())));
                return;
            }
            Action::RefuseAsBusy => Failure::overloaded("the service has too much to do just now"),
            Action::RefuseAsDown => is_down(),
            Action::ReportLate if self.endpoint.ends_at_timeout() => return,
            Action::ReportLate => down("it did not answer within its `timeout`"),
            Action::Abandon => down("it did not answer within the limit handler-timeout"),
        };
        open.reply(&Err(failure));
        if action == Action::ReportLate {
            open.late = Some(self.endpoint.shared.late.token());
        } else if let Some(post) = self.open.remove(&key).and_then(|open| open.post) {
            post.abort();
        }
    }

    fn finish(&mut self, key: Key, answer: Answer, retry_after: Option<Duration>) {
        let now = Instant::now();
        let done: Option<Payload> = match &answer {
            Ok(payload) => Some(payload.clone()),
            Err(failure) => (!failure.is_retryable()).then(|| failure.to_payload()),
        };
        let ending = done
            .as_ref()
            .map_or(Ending::Failed(retry_after), |_| Ending::Done);
        self.pace.ended(key, ending, now);
        let Some(mut open) = self.open.remove(&key) else {
            return;
        };
        let is_taken = open.reply(&answer);
        let Some(payload) = done else { return };
        if !is_taken && self.endpoint.program.durable {
            let (cx, payload) = (open.cx.clone(), payload.clone());
            let store = async move {
                if let Err(error) = cx.store_late_answer(&payload).await {
                    tracing::warn!(%error, "cannot store a [[service]]'s late answer, so it is only in memory");
                }
            };
            self.endpoint
                .shared
                .late
                .spawn(store.instrument(open.span.clone()));
        }
        if !is_taken || open.late.is_some() || now - open.arrived >= SLOW {
            self.slow.keep(key, payload, now);
        }
    }
}

impl Open {
    /// Answers the copies that wait, and says whether there were any.
    fn reply(&mut self, answer: &Answer) -> bool {
        let replies = self.replies.drain(..);
        replies
            .filter_map(|reply| reply.send(answer.clone()).ok())
            .count()
            > 0
    }
}
