//! The form of a statement, and every check that needs no key. Those come first, so that a hopeless
//! statement costs no fetch.

use std::collections::BTreeMap;
use std::fmt;

use amorphos_core::{HostName, Payload};
use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, UnparsedPublicKey};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::{Algorithm, Header};
use serde::de::{self, DeserializeOwned, MapAccess};
use serde::{Deserializer, Serialize};
use serde_json::value::RawValue;

use super::key_set::PublicKey;
use crate::identity::assertion::CLOCK_ALLOWANCE;
use crate::identity::signing;

const TYP: &str = "amorphos-statement+jwt";
/// Headers that bring a key, say where to get one, or change how the rest is read.
const REFUSED_HEADERS: [&str; 5] = ["jwk", "jku", "x5c", "x5u", "crit"];
/// The end of the year 9999.
pub(super) const LAST_TIME: i64 = 253_402_300_799;

#[derive(Serialize)]
pub(super) struct Claims {
    pub(super) iss: HostName,
    pub(super) iat: i64,
    #[serde(rename = "type")]
    pub(super) kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) aud: Option<HostName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) exp: Option<i64>,
    pub(super) payload: Payload,
}

impl Claims {
    pub(super) fn sign(&self, kid: &str, pair: &Ed25519KeyPair) -> String {
        let mut header = Header::new(Algorithm::EdDSA);
        (header.typ, header.kid) = (Some(TYP.into()), Some(kid.into()));
        signing::sign(&header, self, |signed| pair.sign(signed))
    }
}

/// A statement whose claims are in order, and whose signature is yet to be checked. Each error
/// completes the sentence "the statement is refused: …".
pub(super) struct Unverified<'a> {
    pub(super) kid: String,
    pub(super) claims: Claims,
    signed: &'a [u8],
    signature: Vec<u8>,
}

impl<'a> Unverified<'a> {
    pub(super) fn read(text: &'a str, kind: &str, us: &HostName, now: i64) -> Result<Self, String> {
        let split = || {
            let (signed, signature) = signing::split(text)?;
            let (header, claims) = text[..signed.len()].split_once('.')?;
            let (header, claims) = (BASE64.decode(header).ok()?, BASE64.decode(claims).ok()?);
            Some((header, claims, signed, signature))
        };
        let (header, claims, signed, signature) = split()
            .ok_or("it is not a compact JWS, which is three parts in base64url joined by dots")?;
        Ok(Self {
            kid: read_header(&Members::read(&header, "header")?)?,
            claims: read_claims(&Members::read(&claims, "claims")?, kind, us, now)?,
            signed,
            signature,
        })
    }

    pub(super) fn check_with(self, key: &PublicKey) -> Result<Claims, String> {
        let verifier = UnparsedPublicKey::new(&ED25519, &key.bytes);
        if verifier.verify(self.signed, &self.signature).is_err() {
            return Err("its signature is wrong, so it was changed or forged".into());
        }
        match key.retired_at.map(|at| self.claims.iat.saturating_sub(at)) {
            Some(late) if late > CLOCK_ALLOWANCE => Err(format!(
                "it is dated {late} s after its key was retired, and {CLOCK_ALLOWANCE} s are allowed"
            )),
            _ => Ok(self.claims),
        }
    }
}

/// Gives the `kid`.
fn read_header(header: &Members) -> Result<String, String> {
    let alg: String = header.required("alg")?;
    // RFC 9864 gives the same algorithm a second name.
    if alg != "EdDSA" && alg != "Ed25519" {
        return Err(format!("its alg is {alg:?}, and must be EdDSA"));
    }
    if let Some(name) = REFUSED_HEADERS
        .iter()
        .find(|name| header.0.contains_key(**name))
    {
        return Err(format!(
            "its header has {name}, which no statement may have"
        ));
    }
    if header.optional::<String>("typ")?.as_deref() != Some(TYP) {
        return Err(format!("its typ is not {TYP}, so it is some other token"));
    }
    header.required("kid")
}

fn read_claims(members: &Members, kind: &str, us: &HostName, now: i64) -> Result<Claims, String> {
    let claims = Claims {
        iss: members.required("iss")?,
        iat: members.time("iat")?.ok_or("it lacks iat")?,
        kind: members.required("type")?,
        aud: members.optional("aud")?,
        exp: members.time("exp")?,
        payload: members.required("payload")?,
    };
    let ahead = claims.iat.max(members.time("nbf")?.unwrap_or(0)) - now;
    if claims.kind != kind {
        Err(format!("its type is {:?}, not {kind:?}", claims.kind))
    } else if let Some(other) = claims.aud.as_ref().filter(|aud| *aud != us) {
        Err(format!(
            "it is for {other} (its aud), and this host is {us}"
        ))
    } else if let Some(end) = claims.exp.filter(|end| *end <= now) {
        Err(format!("it expired {} s ago", now - end))
    } else if ahead > CLOCK_ALLOWANCE {
        Err(format!(
            "it is dated {ahead} s in the future, and {CLOCK_ALLOWANCE} s are allowed; check both clocks"
        ))
    } else {
        Ok(claims)
    }
}

/// A JSON object in which no name is there twice. Libraries differ in which of two they take, so a
/// statement with both would say different things to different hosts.
struct Members<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Members<'a> {
    fn read(json: &'a [u8], part: &str) -> Result<Self, String> {
        let mut reader = serde_json::Deserializer::from_slice(json);
        let members = reader.deserialize_map(Self(BTreeMap::new()));
        let whole = members.and_then(|members| reader.end().map(|()| members));
        whole.map_err(|error| format!("its {part} cannot be read: {error}"))
    }

    fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, String> {
        let value = self.0.get(name).map(|raw| serde_json::from_str(raw.get()));
        value
            .transpose()
            .map_err(|error| format!("its {name} cannot be read: {error}"))
    }

    fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T, String> {
        self.optional(name)?
            .ok_or_else(|| format!("it lacks {name}"))
    }

    fn time(&self, name: &str) -> Result<Option<i64>, String> {
        match self.optional::<f64>(name)?.map(|seconds| seconds as i64) {
            time @ (None | Some(0..=LAST_TIME)) => Ok(time),
            _ => Err(format!("its {name} is not a time in Unix seconds")),
        }
    }
}

impl<'a> de::Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            if self.0.contains_key(&name) {
                return Err(de::Error::custom(format!("{name:?} is there twice")));
            }
            self.0.insert(name, map.next_value()?);
        }
        Ok(self)
    }
}
