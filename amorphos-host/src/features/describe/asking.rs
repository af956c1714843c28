//! Asks a host for its description. Whatever that host does, this ends within bounds of time and size.

use std::time::Duration;

use amorphos_core::{Address, HostName};
use tokio::time::Instant;

use super::description::Description;
use super::wire::{ACTION, PROTOCOL, Part, SERVICE, Wanted};
use crate::base::{Error, ErrorKind};
use crate::rpc::Host;

const MOST_BYTES: usize = 8 << 20;
const MOST_PARTS: usize = 4096;
/// For one part, and for all together.
const PART_PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(45);

impl Host {
    /// The actions that `peer` lets this host call: all of them, or those of one `protocol`.
    ///
    /// A host that gives no descriptions is no error: see [`Description::names_only`].
    ///
    /// ```no_run
    /// # async fn example(host: amorphos_host::Host) -> Result<(), amorphos_host::Error> {
    /// let description = host.describe(&"b.example".parse()?, None).await?;
    /// for (protocol, service, action) in description.actions() {
    ///     println!("{}/{}/{}", protocol.name, service.name, action.name);
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn describe(
        &self,
        peer: &HostName,
        protocol: Option<&str>,
    ) -> Result<Description, Error> {
        let protocol = protocol.map(str::to_ascii_lowercase);
        let mut description = match text(self, peer, &protocol).await {
            Ok(text) => Description::parse(&text).map_err(|problem| unusable(peer, &problem.0))?,
            Err(error) if error.code().is_some_and(is_unknown) => {
                Description::of_names(peer.clone(), &self.discover(peer).await?)
            }
            Err(error) => return Err(error),
        };
        // Or a client that is made from it would call whichever host it names.
        description.host = peer.clone();
        let protocols = &mut description.protocols;
        protocols.retain(|found| protocol.as_ref().is_none_or(|name| *name == found.name));
        let feeds = &mut description.feeds;
        feeds.retain(|feed| protocol.as_ref().is_none_or(|name| *name == feed.protocol));
        Ok(description)
    }
}

fn is_unknown(code: &str) -> bool {
    matches!(
        code,
        "unknown-protocol" | "unknown-service" | "unknown-action"
    )
}

fn unusable(peer: &HostName, problem: &str) -> Error {
    let message = format!("the description from {peer} cannot be used: {problem}");
    Error::new(ErrorKind::InvalidAnswer, message).possibly_delivered()
}

async fn text(host: &Host, peer: &HostName, protocol: &Option<String>) -> Result<String, Error> {
    let to = Address::new(peer.clone(), PROTOCOL, SERVICE, ACTION);
    let (mut text, mut tag, started) = (String::new(), String::new(), Instant::now());
    for _ in 0..MOST_PARTS {
        if started.elapsed() > PATIENCE {
            let message = format!("{peer} did not give its whole description within {PATIENCE:?}");
            return Err(Error::new(ErrorKind::TimedOut, message).possibly_delivered());
        }
        let wanted = Wanted {
            protocol: protocol.clone(),
            offset: text.len(),
            payload_bytes: Some(host.limits().payload_room()),
        };
        let part: Part = host.call(&to, &wanted).timeout(PART_PATIENCE).await?;
        if !text.is_empty() && part.tag != tag {
            // The host has restarted, or another replica has answered.
            text.clear();
            continue;
        }
        if part.total_bytes > MOST_BYTES {
            let most = MOST_BYTES >> 20;
            let problem = format!("it is over {most} MiB; ask for one protocol at a time");
            return Err(unusable(peer, &problem));
        }
        text += &part.text;
        tag = part.tag;
        if part.text.is_empty() || text.len() > part.total_bytes {
            return Err(unusable(peer, "its parts do not add up to `total-bytes`"));
        }
        if text.len() == part.total_bytes {
            return Ok(text);
        }
    }
    Err(unusable(peer, &format!("it takes over {MOST_PARTS} parts")))
}
