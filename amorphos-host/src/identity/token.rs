use amorphos_core::HostName;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::Keyring;

pub(crate) const LIFE: i64 = 3600;

/// What a bearer token says. Only we read it, so a secret signs it and nothing is kept per token.
#[derive(Serialize, Deserialize)]
pub(crate) struct Claims {
    pub(crate) sub: HostName,
    /// The connection protocol that it was issued for.
    pub(crate) scope: String,
    /// The key that the holder proved its name with. The token ends with that key.
    pub(crate) key: Option<String>,
    pub(crate) exp: i64,
}

pub(crate) fn issue(keyring: &Keyring, claims: &Claims) -> String {
    EncodingKey::from_secret(keyring.token_secret())
        .and_then(|secret| jsonwebtoken::encode(&Header::new(Algorithm::HS256), claims, &secret))
        .expect("our own secret signs")
}

pub(crate) fn read(
    keyring: &Keyring,
    token: &str,
    scope: &str,
    now: i64,
) -> Result<Claims, &'static str> {
    let mut validation = Validation::new(Algorithm::HS256);
    validation.validate_exp = false;
    let decoded = DecodingKey::from_secret(keyring.token_secret())
        .and_then(|secret| jsonwebtoken::decode::<Claims>(token, &secret, &validation));
    match decoded.map(|token| token.claims) {
        Ok(claims) if claims.scope != scope => Err("the token is for another connection protocol"),
        Ok(claims) if claims.exp <= now => Err("the token has expired"),
        Ok(claims) => Ok(claims),
        Err(_) => Err("the token is not one of this host's"),
    }
}
