//! The task that does for one service what its [`Pace`] decides. All copies of a request share one
//! post and its answer.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use amorphos::{Context, Failure, Payload, Request, telemetry};
use futures_util::Stream;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::{Instrument, Span};

use crate::endpoint::{Answer, Endpoint, is_down};
use crate::lines;
use crate::pace::{Action, Ending, Key, Pace, Peer};
use crate::slow_answers::SlowAnswers;

/// After this long without an answer, a sender may soon send its request again.
const SLOW: Duration = Duration::from_secs(5);

/// The way to one program, and the state of the service that it answers for. The host's limits on
/// running requests bound what is in it.
#[derive(Clone, Debug)]
pub struct Queue {
    requests: mpsc::UnboundedSender<Input>,
    /// Keyed, so that no host can make two messages collide.
    hasher: RandomState,
    /// Where streams are started.
    endpoint: Arc<Mutex<Arc<Endpoint>>>,
}

enum Input {
    Request(Key, Peer, Box<Open>),
    /// Where requests are posted from now on. A copy of one that was posted before still shares its answer.
    Endpoint(Arc<Endpoint>),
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
    open: HashMap<Key, Open>,
    posts: JoinSet<(Key, Answer, Option<Duration>)>,
    slow: SlowAnswers,
}

/// Gives a service's queue, and the task that serves it.
pub(crate) fn new(endpoint: Endpoint) -> (Queue, impl Future<Output = ()>) {
    let (requests, incoming) = mpsc::unbounded_channel();
    let endpoint = Arc::new(endpoint);
    let queue = Queue {
        requests,
        hasher: RandomState::new(),
        endpoint: Arc::new(Mutex::new(Arc::clone(&endpoint))),
    };
    let dispatcher = Dispatcher {
        pace: endpoint.pace(),
        endpoint,
        open: HashMap::new(),
        posts: JoinSet::new(),
        slow: SlowAnswers::default(),
    };
    (queue, dispatcher.run(incoming))
}

impl Queue {
    pub(crate) fn lead_to(&self, endpoint: Endpoint) {
        let mut current = self.endpoint.lock();
        if endpoint.program != current.program {
            *current = Arc::new(endpoint);
            _ = self.requests.send(Input::Endpoint(Arc::clone(&current)));
        }
    }

    /// The program's answer to `message`, which stands for the request that `cx` is handling.
    pub async fn ask(cx: Context<Self>, mut message: Request) -> Result<Payload, Failure> {
        let Self {
            requests, hasher, ..
        } = cx.state();
        // The whole message counts, since a host that has restarted may use an id again.
        let key = hasher.hash_one(message.to_json());
        let peer = hasher.hash_one(message.sender().host());
        // Only now, since it differs on each try.
        message.set_trace_context(telemetry::current_context());
        let (reply, answer) = oneshot::channel();
        let request = Open {
            cx: cx.clone(),
            message: Some(message),
            span: Span::current(),
            arrived: Instant::now(),
            replies: vec![reply],
            post: None,
            late: None,
        };
        _ = requests.send(Input::Request(key, peer, Box::new(request)));
        answer.await.unwrap_or_else(|_| Err(is_down()))
    }

    /// The lines that the program writes for `message`, each as an item. Streams are not paced,
    /// since how long one takes says nothing of the program's load.
    pub async fn stream(
        cx: Context<Self>,
        mut message: Request,
    ) -> Result<impl Stream<Item = Result<Payload, Failure>>, Failure> {
        message.set_trace_context(telemetry::current_context());
        let endpoint = Arc::clone(&cx.state().endpoint.lock());
        lines::start(endpoint, message).await
    }
}

impl Dispatcher {
    async fn run(mut self, mut incoming: mpsc::UnboundedReceiver<Input>) {
        loop {
            let now = Instant::now();
            for (key, action) in self.pace.poll(now) {
                self.act(key, action);
            }
            let deadline = self.pace.deadline(now);
            tokio::select! {
                next = incoming.recv() => match next {
                    Some(Input::Request(key, peer, request)) => self.take(key, peer, *request),
                    Some(Input::Endpoint(new)) => {
                        self.pace.start_over(new.pace());
                        self.endpoint = new;
                    }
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

    fn take(&mut self, key: Key, peer: Peer, mut request: Open) {
        let now = Instant::now();
        if let Some(answer) = self.slow.get(key, now) {
            request.reply(&answer.failure().map_or_else(|| Ok(answer.clone()), Err));
        } else if let Some(open) = self.open.get_mut(&key) {
            open.replies.append(&mut request.replies);
            self.pace.repeated(key, now);
        } else {
            self.pace.arrived(key, peer, now);
            self.open.insert(key, request);
        }
    }

    fn act(&mut self, key: Key, action: Action) {
        let Some(open) = self.open.get_mut(&key) else {
            return;
        };
        let down = |cause| open.span.in_scope(|| self.endpoint.down(cause));
        let failure = match action {
            Action::Post
                if open.replies.len() == 1 && open.cx.deadline() == Some(Duration::ZERO) =>
            {
                self.pace.ended(key, Ending::Skipped, Instant::now());
                Failure::unavailable("the request was not run: its caller had stopped waiting")
            }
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
