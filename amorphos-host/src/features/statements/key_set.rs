//! A host's public keys for statements, as its host information lists them.

use amorphos_core::{HostInfo, ProtocolInfo, Version};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

const PROTOCOL: &str = "amorphos-statements";
const VERSION: Version = Version::new(1, 0, 0);
/// The most that we list or read. They take 35 of the 64 KiB that host information may have.
pub(super) const MOST_KEYS: usize = 256;
const MOST_KID_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct PublicKey {
    pub(super) kid: String,
    pub(super) bytes: [u8; 32],
    /// In Unix seconds.
    pub(super) retired_at: Option<i64>,
}

impl PublicKey {
    fn from_jwk(jwk: &Value) -> Option<Self> {
        let kid = jwk["kid"].as_str()?;
        let key = Self {
            kid: kid.to_owned(),
            bytes: BASE64.decode(jwk["x"].as_str()?).ok()?.try_into().ok()?,
            retired_at: serde_json::from_value(jwk["retired-at"].clone()).ok()?,
        };
        let is_ed25519 = jwk["kty"] == "OKP" && jwk["crv"] == "Ed25519";
        (is_ed25519 && kid.len() <= MOST_KID_BYTES).then_some(key)
    }

    fn to_jwk(&self) -> Value {
        let x = BASE64.encode(self.bytes);
        let mut jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": x, "kid": self.kid});
        if let Some(time) = self.retired_at {
            jwk["retired-at"] = time.into();
        }
        jwk
    }
}

#[derive(Default)]
pub(super) struct KeySet(pub(super) Vec<PublicKey>);

impl KeySet {
    /// A key that cannot be read is skipped, and spoils no other.
    pub(super) fn from_jwks(jwks: &Value) -> Self {
        let listed = jwks.as_array().into_iter().flatten();
        let readable = listed.filter_map(PublicKey::from_jwk);
        Self(readable.take(MOST_KEYS).collect())
    }

    pub(super) fn to_jwks(&self) -> Value {
        self.0.iter().map(PublicKey::to_jwk).collect()
    }

    pub(super) fn listed_in(info: &HostInfo) -> Self {
        let entry = info.protocol(PROTOCOL, &VERSION);
        let jwks = entry.and_then(|entry| entry.parameter("keys"));
        jwks.map(Self::from_jwks).unwrap_or_default()
    }

    pub(super) fn to_entry(&self) -> ProtocolInfo {
        ProtocolInfo::new(PROTOCOL, VERSION, Vec::new()).with_parameter("keys", self.to_jwks())
    }

    pub(super) fn find(&self, kid: &str) -> Option<PublicKey> {
        self.0.iter().find(|key| key.kid == kid).cloned()
    }
}
