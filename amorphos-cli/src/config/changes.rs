//! What differs between two readings of the configuration, and which of that a running host can take
//! up. Only names are reported, since a value may be a password.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bridges::BRIDGES;

/// The value of each key that is given. A table that counts as a whole is here once, under a name
/// like `[[service]] orders/desk`.
pub(crate) type Given = BTreeMap<String, String>;

/// What a reload found.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Changes {
    /// What it has put in force.
    pub(crate) changed: Vec<String>,
    /// What the file says, but the running host does not do yet.
    pub(crate) needs_restart: Vec<String>,
}

impl Changes {
    /// For a host that `started` with one reading, has `applied` another, and is given a `new` one.
    pub(crate) fn new(started: &Given, applied: &Given, new: &Given) -> Self {
        Self {
            changed: differences(applied, new, true),
            needs_restart: differences(started, new, false),
        }
    }
}

/// Whether a reload puts this in force.
fn is_applied(name: &str) -> bool {
    let beginnings = ["[[", "the schemas of ", "limits.requests-"];
    let has_live_list =
        |table| ["federation", "example"].contains(&table) || BRIDGES.contains(&table);
    beginnings.iter().any(|start| name.starts_with(start))
        || ["federation.deny", "log.level"].contains(&name)
        || name.strip_suffix(".allow").is_some_and(has_live_list)
}

fn differences(old: &Given, new: &Given, applied: bool) -> Vec<String> {
    let names = BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter();
    let differs = |name: &&String| is_applied(name) == applied && old.get(*name) != new.get(*name);
    let describe = |name: &String| match name.starts_with('[') {
        true if !old.contains_key(name) => format!("{name} (added)"),
        true if !new.contains_key(name) => format!("{name} (removed)"),
        _ => name.clone(),
    };
    names.filter(differs).map(describe).collect()
}
