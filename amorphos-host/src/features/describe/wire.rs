//! How a description travels: as text, in parts that fit both hosts' limits. See `spec/describe.md`.

use serde::{Deserialize, Serialize};

pub(super) const PROTOCOL: &str = "amorphos-describe";
pub(super) const SERVICE: &str = "descriptions";
pub(super) const ACTION: &str = "get";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Wanted {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) protocol: Option<String>,
    #[serde(default)]
    pub(super) offset: usize,
    pub(super) payload_bytes: Option<usize>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Part {
    pub(super) text: String,
    pub(super) total_bytes: usize,
    /// The same in all parts of one text.
    pub(super) tag: String,
}
