//! Finds the program of a stored follow, and posts each event to it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use amorphos::{Event, Failure, Protocol};
use amorphos_programs::{Events, Server};
use parking_lot::RwLock;

use crate::admin::feeds::events;
use crate::admin::feeds::follows::Target;
use crate::config::Settings;
use crate::config::feeds::{FollowKey, Followed, POST_TIMEOUT, bearer, program_url};

/// The `[[follow]]` tables in force.
pub(in crate::daemon) type Targets = Arc<RwLock<HashMap<FollowKey, Followed>>>;

/// Has `protocol` take the events of every feed.
pub(in crate::daemon) fn with_posting(
    protocol: Protocol,
    settings: &Settings,
    targets: Targets,
) -> Protocol {
    let poster = Arc::new(Events::new(&settings.federation.trusted));
    protocol.with_gap_notices().on_any_event(move |cx, event| {
        let (poster, program) = (Arc::clone(&poster), program(&targets.read(), &event));
        async move {
            let (server, timeout) = program.map_err(Failure::unavailable)?;
            let json = serde_json::to_string(&events::Event::from(event));
            let json = json.map_err(|error| Failure::new("internal", error.to_string()))?;
            poster.post(&cx, &server, json, timeout).await
        }
    })
}

fn program(
    configured: &HashMap<FollowKey, Followed>,
    event: &Event,
) -> Result<(Server, Duration), String> {
    let target = Target::read(&event.note);
    if let Some(name) = target.configured {
        let entry = configured.get(&(event.feed.clone(), event.topic.clone(), name));
        let entry = entry.ok_or("this replica's configuration has no such [[follow]]")?;
        return Ok((entry.server.clone(), entry.timeout));
    }
    let server = Server {
        url: program_url(&target.url).map_err(|_| "the follow has no `url`")?,
        authorization: target.token.as_deref().map(bearer).transpose()?,
    };
    Ok((server, target.timeout.map_or(POST_TIMEOUT, |time| time.0)))
}
