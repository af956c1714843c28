//! Bearer tokens, which stand for an assertion for an hour. Only our own secret makes one.

use amorphos_core::HostName;
use aws_lc_rs::hmac;
use jsonwebtoken::dangerous::insecure_decode_claims;
use jsonwebtoken::{Algorithm, Header};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Keyring, signing};

pub(crate) const LIFE: i64 = 3600;

/// What a bearer token says. Only we read it, so a secret signs it and nothing is kept per token.
#[derive(Serialize, Deserialize)]
pub(crate) struct Claims {
    pub(crate) sub: HostName,
    /// The connection protocol that it was issued for.
    pub(crate) scope: String,
    /// The fingerprint of the key that the holder proved its name with. The token ends with that key.
    pub(crate) key: Option<String>,
    pub(crate) exp: i64,
}

pub(crate) fn issue(keyring: &Keyring, claims: &Claims) -> String {
    let header = Header::new(Algorithm::HS256);
    signing::sign(&header, &json!(claims), |signed| {
        hmac::sign(&keyring.token_key(), signed)
    })
}

/// The header has no say: a token is ours only if our secret signed it.
pub(crate) fn read(
    keyring: &Keyring,
    token: &str,
    scope: &str,
    now: i64,
) -> Result<Claims, &'static str> {
    let ours = signing::split(token).filter(|(signed, signature)| {
        hmac::verify(&keyring.token_key(), signed, signature).is_ok()
    });
    match ours.and_then(|_| insecure_decode_claims::<Claims>(token).ok()) {
        Some(claims) if claims.scope != scope => {
            Err("the token is for another connection protocol")
        }
        Some(claims) if claims.exp <= now => Err("the token has expired"),
        Some(claims) => Ok(claims),
        None => Err("the token is not one of this host's"),
    }
}
