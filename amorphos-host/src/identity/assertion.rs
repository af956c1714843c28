//! Assertions: short-lived JWTs by which one host proves its name to one other, once.

use amorphos_core::HostName;
use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::dangerous::insecure_decode_claims;
use jsonwebtoken::{Algorithm, Header};
use serde_json::{Map, Value, json};

use super::{Keyring, signing};
use crate::base::ids;

const LONGEST_LIFE: i64 = 300;
pub(crate) const CLOCK_ALLOWANCE: i64 = 300;
const MOST_BYTES: usize = 4096;

/// The longest that an assertion can stay acceptable after it is first accepted, in seconds.
pub(crate) const REPLAY_WINDOW: i64 = LONGEST_LIFE + 2 * CLOCK_ALLOWANCE + 1;

/// A proof, for one use by `audience`, that we are `issuer`.
pub(crate) fn sign(keyring: &Keyring, issuer: &HostName, audience: &HostName, now: i64) -> String {
    let (kid, key) = keyring.signer(now);
    let mut header = Header::new(Algorithm::EdDSA);
    header.kid = Some(kid.to_owned());
    let jti = BASE64.encode(ids::random::<16>());
    // A short life, so that the receiver's clock allowance is close to what it says it is.
    let claims = json!({"iss": issuer, "aud": audience, "iat": now, "exp": now + 30, "jti": jti});
    signing::sign(&header, &claims, |signed| key.sign(signed))
}

/// An assertion whose claims are in order, and whose signature is yet to be checked. Reading comes
/// first so that a hopeless assertion costs no fetch.
pub(crate) struct Unverified<'a> {
    pub(crate) issuer: HostName,
    pub(crate) kid: String,
    pub(crate) jti: String,
    signed: &'a [u8],
    signature: Vec<u8>,
}

impl<'a> Unverified<'a> {
    /// The error says what is wrong, for the issuer to read.
    pub(crate) fn read(jwt: &'a str, us: &HostName, now: i64) -> Result<Self, String> {
        if jwt.len() > MOST_BYTES {
            return Err(format!("the assertion is longer than {MOST_BYTES} bytes"));
        }
        let read = || {
            // As a map, since `Header` cannot hold an algorithm that it does not know, for us to name.
            let header =
                serde_json::from_slice(&BASE64.decode(jwt.split('.').next()?).ok()?).ok()?;
            Some((
                header,
                insecure_decode_claims(jwt).ok()?,
                signing::split(jwt)?,
            ))
        };
        let (header, claims, (signed, signature)): (Map<_, _>, Map<_, _>, _) =
            read().ok_or("the assertion is not a JWT")?;
        match header.get("alg") {
            // RFC 9864 gives the same algorithm a second name.
            Some(alg) if alg == "EdDSA" || alg == "Ed25519" => {}
            other => {
                return Err(format!(
                    "the assertion's alg must be EdDSA or Ed25519, not {}",
                    json!(other)
                ));
            }
        }
        if header.contains_key("crit") {
            return Err("the assertion has a crit header, and no extension is understood".into());
        }
        let kid = text(&header, "kid")?.to_owned();
        let issuer = text(&claims, "iss")?
            .parse()
            .map_err(|error| format!("the assertion's iss: {error}"))?;
        check_audience(&claims, us)?;
        check_times(&claims, now)?;
        Ok(Self {
            issuer,
            kid,
            jti: text(&claims, "jti")?.to_owned(),
            signed,
            signature,
        })
    }

    pub(crate) fn is_signed_by(&self, ed25519_key: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, ed25519_key);
        key.verify(self.signed, &self.signature).is_ok()
    }
}

fn text<'a>(object: &'a Map<String, Value>, name: &str) -> Result<&'a str, String> {
    let text = object
        .get(name)
        .and_then(Value::as_str)
        .filter(|text| !text.is_empty());
    text.ok_or_else(|| format!("the assertion lacks {name}, a string"))
}

fn time(claims: &Map<String, Value>, name: &str) -> Result<i64, String> {
    let seconds = claims
        .get(name)
        .and_then(Value::as_f64)
        .filter(|seconds| seconds.abs() < 1e15);
    seconds
        .map(|seconds| seconds as i64)
        .ok_or_else(|| format!("the assertion lacks {name}, in Unix seconds"))
}

fn check_audience(claims: &Map<String, Value>, us: &HostName) -> Result<(), String> {
    // An assertion for several hosts could be replayed by one of them at the others.
    let audience = match claims
        .get("aud")
        .and_then(Value::as_array)
        .map(Vec::as_slice)
    {
        Some([Value::String(only)]) => only,
        Some(_) => return Err("the assertion's aud must name one host".into()),
        None => text(claims, "aud")?,
    };
    match audience.parse::<HostName>() {
        Ok(audience) if audience == *us => Ok(()),
        _ => Err(format!(
            "the assertion's aud is {audience:?}, but this host's name is {us}"
        )),
    }
}

fn check_times(claims: &Map<String, Value>, now: i64) -> Result<(), String> {
    let (issued, expires) = (time(claims, "iat")?, time(claims, "exp")?);
    let starts = if claims.contains_key("nbf") {
        time(claims, "nbf")?.max(issued)
    } else {
        issued
    };
    let clock = |offset: i64, way: &str| {
        Err(format!(
            "the assertion is dated {offset} s {way} this host's clock, and {CLOCK_ALLOWANCE} s \
             are allowed; check both clocks"
        ))
    };
    if !(0..=LONGEST_LIFE).contains(&(expires - issued)) {
        Err(format!(
            "the assertion's exp must be 0 to {LONGEST_LIFE} s after its iat"
        ))
    } else if starts > now + CLOCK_ALLOWANCE {
        clock(starts - now, "ahead of")
    } else if expires < now - CLOCK_ALLOWANCE {
        clock(now - issued, "behind")
    } else {
        Ok(())
    }
}
