//! The program behind one `[[service]]`. Only this file tells a `url` from a `command`.

use std::time::Duration;

use amorphos::Request;
use amorphos::wire::PacketLimits;
use reqwest::Client;

use super::command::{MOST_AT_ONCE, Runner};
use super::groups::Groups;
use super::pace::Pace;
use super::post::Poster;
use super::replies::{Answer, Replies};
use crate::config::Forwarded;
use crate::config::services::Program;

pub(super) struct Endpoint {
    pub(super) durable: bool,
    pub(super) replies: Replies,
    timeout: Duration,
    kind: Kind,
}

enum Kind {
    Server(Poster),
    Command(Runner),
}

impl Endpoint {
    pub(super) fn new(
        entry: &Forwarded,
        client: &Client,
        groups: &Groups,
        limits: &PacketLimits,
    ) -> Self {
        let (timeout, replies) = (entry.timeout, Replies::new(entry.name(), limits.clone()));
        let kind = match entry.program.clone() {
            Program::Server(server) => Kind::Server(Poster {
                server,
                client: client.clone(),
                timeout,
            }),
            Program::Command(command) => {
                let runner = Runner {
                    command,
                    groups: groups.clone(),
                    timeout,
                };
                // No reason not to start: the host's other services work, and the file may yet come.
                if let Err(cause) = runner.find() {
                    replies.down(&cause);
                }
                Kind::Command(runner)
            }
        };
        Self {
            durable: entry.durable,
            replies,
            timeout,
            kind,
        }
    }

    pub(super) fn pace(&self, abandon_after: Duration) -> Pace {
        match self.kind {
            Kind::Server(_) => Pace::new(self.timeout, abandon_after),
            // A run is never abandoned, since it ends by itself before that.
            Kind::Command(_) => {
                Pace::new(self.timeout, abandon_after + self.timeout).at_most(MOST_AT_ONCE)
            }
        }
    }

    /// Whether [`post`](Self::post) gives up by itself, so that there is no late answer.
    pub(super) fn ends_at_timeout(&self) -> bool {
        matches!(self.kind, Kind::Command(_))
    }

    /// Gives the answer, and how long the program asks to be left alone.
    pub(super) async fn post(&self, message: &Request) -> (Answer, Option<Duration>) {
        match &self.kind {
            Kind::Server(poster) => poster.post(message, &self.replies).await,
            Kind::Command(runner) => (runner.run(message.to_json(), &self.replies).await, None),
        }
    }
}
