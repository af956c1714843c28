//! The program behind one service, and what its reply means for the caller. Once a program says that
//! it succeeded the work is done, so nothing that is wrong with its output makes a request run again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use amorphos::net::Pem;
use amorphos::{Failure, Limits, Payload, Request};
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::command::{Command, MOST_AT_ONCE, MOST_STREAMING};
use crate::groups::Groups;
use crate::pace::Pace;
use crate::reply::Reply;
use crate::server::{self, Poster, Server};

/// The least time that a body may take after its head.
const BODY_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) type Answer = Result<Payload, Failure>;

/// What answers a service's requests.
#[derive(Clone, Debug, PartialEq)]
pub struct Program {
    /// How it is reached.
    pub kind: Kind,
    /// How long it may take before the caller gets `unavailable`.
    pub timeout: Duration,
    /// Whether its actions are durable, so that a late answer is stored.
    pub durable: bool,
    /// Whether a success without a JSON object is a failure. Otherwise it counts as `{}`.
    pub must_give_json: bool,
}

/// The ways to reach a program.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// Each request is posted.
    Server(Server),
    /// Each request starts a process.
    Command(Command),
}

/// What all of a host's services use.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) limits: Limits,
    pub(crate) groups: Groups,
    /// The posts that are past their `timeout`, and the storing of their answers.
    pub(crate) late: TaskTracker,
    pub(crate) poster: Poster,
}

impl Shared {
    pub(crate) fn new(limits: &Limits, trusted: &[Pem]) -> Self {
        Self {
            limits: limits.clone(),
            groups: Groups::default(),
            late: TaskTracker::new(),
            poster: Poster::new(trusted),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Endpoint {
    /// Its name in the log.
    pub(crate) service: String,
    pub(crate) program: Program,
    pub(crate) shared: Arc<Shared>,
    pub(crate) streaming_commands: Arc<Semaphore>,
    warned_of_output: AtomicBool,
}

impl Endpoint {
    pub(crate) fn new(service: String, program: Program, shared: &Arc<Shared>) -> Self {
        let endpoint = Self {
            service,
            program,
            shared: Arc::clone(shared),
            streaming_commands: Arc::new(Semaphore::new(MOST_STREAMING)),
            warned_of_output: AtomicBool::new(false),
        };
        // No reason not to start: the host's other services work, and the file may yet come.
        if let Kind::Command(command) = &endpoint.program.kind
            && let Err(cause) = command.find()
        {
            endpoint.down(&cause);
        }
        endpoint
    }

    pub(crate) fn pace(&self) -> Pace {
        let (timeout, abandon_after) = (self.program.timeout, self.shared.limits.handler_timeout);
        match self.program.kind {
            Kind::Server(_) => Pace::new(timeout, abandon_after),
            // A run is never abandoned, since it ends by itself before that.
            Kind::Command(_) => Pace::new(timeout, abandon_after + timeout).at_most(MOST_AT_ONCE),
        }
    }

    /// Whether [`post`](Self::post) gives up by itself, so that there is no late answer.
    pub(crate) fn ends_at_timeout(&self) -> bool {
        matches!(self.program.kind, Kind::Command(_))
    }

    /// Gives the answer, and how long the program asks to be left alone.
    pub(crate) async fn post(&self, message: &Request) -> (Answer, Option<Duration>) {
        let (shared, json, timeout) = (&self.shared, message.to_json(), self.program.timeout);
        let most_bytes = shared.limits.packet.payload_bytes;
        let reply = match &self.program.kind {
            Kind::Server(to) => match shared
                .poster
                .post(to, json, message.trace_context().cloned())
                .await
            {
                Ok(head) => Ok(server::read(head, most_bytes, timeout.max(BODY_PATIENCE)).await),
                Err(failure) => Err(failure),
            },
            Kind::Command(command) => {
                let run = command.run(&shared.groups, &self.service, json, most_bytes, timeout);
                run.await
            }
        };
        match reply {
            Ok(reply) => (self.answer(&reply), reply.retry_after),
            Err(failure) => (Err(self.for_caller(&failure)), None),
        }
    }

    /// A failure in the output counts whatever the status says.
    pub(crate) fn answer(&self, reply: &Reply) -> Answer {
        let text = reply
            .output
            .as_deref()
            .and_then(|it| str::from_utf8(it).ok());
        let payload = text.and_then(|text| text.trim_start_matches('\u{feff}').parse().ok());
        if let Some(failure) = payload.as_ref().and_then(Payload::failure) {
            return Err(failure);
        }
        if let Err(failure) = &reply.verdict {
            return Err(self.for_caller(failure));
        }
        let Some(payload) = payload else {
            return self.without_json(text);
        };
        let checked = self.shared.limits.packet.check_payload(&payload);
        checked.map_err(|failure| {
            Failure::too_large(format!("the answer is too large: {}", failure.reason()))
        })?;
        Ok(payload)
    }

    fn without_json(&self, text: Option<&str>) -> Answer {
        if self.program.must_give_json {
            tracing::error!(
                service = self.service,
                "a [[service]] succeeded with output that is not one JSON object; have it print all else to standard error"
            );
            let reason = "the service did the work, but its answer is not a JSON object";
            return Err(Failure::new("invalid-answer", reason));
        }
        if text != Some("") && !self.warned_of_output.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                service = self.service,
                "a [[service]] succeeded with a body that is not a JSON object; each such answer counts as {{}}, unless it has output = \"json\""
            );
        }
        Ok(Payload::default())
    }

    /// Where the program runs, and why it is down, is for the log and not for other hosts.
    pub(crate) fn for_caller(&self, failure: &Failure) -> Failure {
        let cause = failure.reason();
        match failure.code() {
            "unavailable" => self.down(cause),
            "internal" => {
                tracing::error!(service = self.service, cause, "a [[service]] failed");
                Failure::internal()
            }
            _ => failure.clone(),
        }
    }

    pub(crate) fn down(&self, cause: &str) -> Failure {
        tracing::warn!(
            service = self.service,
            cause,
            "a [[service]] cannot be reached"
        );
        is_down()
    }
}

pub(crate) fn is_down() -> Failure {
    Failure::unavailable("the service is down just now")
}
