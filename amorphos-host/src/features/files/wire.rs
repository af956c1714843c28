//! What hosts say to each other about files. See `spec/files.md`.

use amorphos_core::{Failure, PacketLimits};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::Error;

pub(super) const PROTOCOL: &str = "amorphos-files";
pub(super) const SERVICE: &str = "files";

/// Parts share a link with calls, which must not wait long behind one.
const LARGEST_PART: usize = 128 << 10;
/// Room in an answer for all but its data.
const ANSWER_BYTES: usize = 256;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Open {
    pub(super) id: String,
    pub(super) part_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Opened {
    pub(super) sha256: String,
    pub(super) bytes: u64,
    pub(super) part_bytes: u64,
    /// The whole file, if it is no larger than a part.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) data: Option<Data>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) download: Option<Download>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Download {
    pub(super) path: String,
    pub(super) ticket: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Read {
    pub(super) id: String,
    pub(super) offset: u64,
    pub(super) bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    pub(super) data: Data,
}

/// Bytes that travel in Base64.
pub(super) struct Data(pub(super) Bytes);

impl Serialize for Data {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(deserializer)?);
        Ok(Self(bytes.map_err(serde::de::Error::custom)?.into()))
    }
}

/// The largest part that these limits let through.
pub(super) fn part_bytes(limits: &PacketLimits) -> u64 {
    let payload = limits.payload_bytes.min(limits.packet_bytes / 2);
    (payload.saturating_sub(ANSWER_BYTES) / 4 * 3).clamp(1, LARGEST_PART) as u64
}

/// The one answer both for a file that does not exist and for a host that may not read it.
pub(super) fn unknown_file() -> Error {
    let reason = "there is no such file, or the host that asks may not read it";
    Error::failed(Failure::new("unknown-file", reason))
}

pub(super) fn missing_bytes() -> Error {
    let reason = "the file's bytes are missing from its owner's storage";
    Error::failed(Failure::new("missing-bytes", reason))
}
