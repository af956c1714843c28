//! The parts of a daemon that a reload changes: services, feeds, follows and their lists. A start and
//! a reload build them alike.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use amorphos::{Host, Protocol};
use amorphos_programs::Programs;

use super::feeds::{self, Targets};
use super::forward;
use super::guards::Guards;
use crate::config::feeds::{FollowKey, Followed};
use crate::config::{Changes, Given, Settings};
use crate::outcome::Outcome;

const FOLLOW: &str = "[[follow]]";

pub(super) struct Live {
    pub(super) guards: Guards,
    pub(super) programs: Programs,
    pub(super) targets: Targets,
    /// The protocols that have a `[[service]]` or a `[[feed]]`.
    names: Vec<String>,
    started: Given,
    applied: Given,
}

impl Live {
    /// Gives the protocols of the `[[service]]` and `[[feed]]` tables too.
    pub(super) fn new(settings: &Settings) -> Outcome<(Self, Vec<Protocol>)> {
        let mut live = Self {
            guards: Guards::default(),
            programs: Programs::new(&settings.limits, &settings.federation.trusted),
            targets: Targets::new(targets(settings).into()),
            names: Vec::new(),
            started: settings.given.clone(),
            applied: Given::new(),
        };
        live.guards.replace(&settings.allowed);
        let (names, protocols) = live.protocols(settings)?;
        (live.names, live.applied) = (names, given(settings));
        Ok((live, protocols))
    }

    fn protocols(&mut self, settings: &Settings) -> Outcome<(Vec<String>, Vec<Protocol>)> {
        let entries = &settings.services.forwarded;
        let mut protocols = forward::protocols(entries, &mut self.programs, &self.guards)?;
        feeds::declare(settings, &self.guards, &mut protocols);
        Ok(protocols.into_iter().unzip())
    }

    /// Puts `settings` in force, but for the follows. After an error nothing has changed.
    pub(super) async fn replace(&mut self, host: &Host, settings: &Settings) -> Outcome {
        let (names, protocols) = self.protocols(settings)?;
        host.replace_protocols(&self.names, protocols).await?;
        self.names = names;
        self.guards.replace(&settings.allowed);
        let entries = settings.services.forwarded.iter();
        let programs = entries.map(|entry| (entry.name(), entry.program.clone()));
        self.programs.keep_only(&programs.collect());
        Ok(())
    }

    /// Stores the follows if they have changed, and says what the reload has done. This comes last,
    /// so that a database that is down holds back nothing else.
    pub(super) async fn finish(&mut self, host: &Host, settings: &Settings) -> Changes {
        let mut new = given(settings);
        let mut changes = Changes::new(&self.started, &self.applied, &new);
        if changes.changed.iter().any(|name| name.starts_with(FOLLOW)) {
            // A follow finds its program for as long as it is stored.
            self.targets.write().extend(targets(settings));
            match feeds::store_follows(host, &settings.feeds.followed).await {
                Ok(()) => *self.targets.write() = targets(settings),
                Err(error) => {
                    changes.changed.retain(|name| !name.starts_with(FOLLOW));
                    let left =
                        format!("{FOLLOW}, or another reload, since not all were stored: {error}");
                    changes.needs_restart.push(left);
                    // Any of them may be stored or not, so the next reload must find each changed.
                    let known = self.targets.read();
                    new.extend(known.values().map(|entry| (entry.heading(), String::new())));
                }
            }
        }
        self.applied = new;
        changes
    }
}

fn targets(settings: &Settings) -> HashMap<FollowKey, Followed> {
    let entries = settings.feeds.followed.iter();
    entries.map(|entry| (entry.key(), entry.clone())).collect()
}

/// What the configuration gives, with a hash of each file of schemas. Those have been loaded, and
/// so are of a bounded size.
fn given(settings: &Settings) -> Given {
    let mut given = settings.given.clone();
    for entry in &settings.services.forwarded {
        if let Some(file) = &entry.schemas {
            let mut hasher = DefaultHasher::new();
            hasher.write(&std::fs::read(file).unwrap_or_default());
            given.insert(
                format!("the schemas of {}", entry.name()),
                hasher.finish().to_string(),
            );
        }
    }
    given
}
