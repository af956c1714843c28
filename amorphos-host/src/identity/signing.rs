//! Signs and checks `jsonwebtoken`'s tokens with our own crypto provider.
//!
//! Its `encode` and `decode` use one backend for the whole process, and panic if two are turned on.
//! So we turn on none, and an application keeps whichever it chose.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::Header;
use serde::Serialize;
use serde_json::to_vec;

pub(crate) fn sign<S: AsRef<[u8]>>(
    header: &Header,
    claims: &impl Serialize,
    sign: impl FnOnce(&[u8]) -> S,
) -> String {
    let signed = [to_vec(header), to_vec(claims)]
        .map(|part| BASE64.encode(part.expect("headers and claims are JSON")))
        .join(".");
    let signature = BASE64.encode(sign(signed.as_bytes()));
    format!("{signed}.{signature}")
}

/// What a token's signature covers, and the signature.
pub(crate) fn split(token: &str) -> Option<(&[u8], Vec<u8>)> {
    let (signed, signature) = token.rsplit_once('.')?;
    Some((signed.as_bytes(), BASE64.decode(signature).ok()?))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_choice_of_backend_is_left_to_the_application() {
        assert!(jsonwebtoken::crypto::CryptoProvider::try_get_default().is_none());
    }
}
