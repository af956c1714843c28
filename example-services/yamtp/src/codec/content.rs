//! A message's encoding and its type. What leaves here is decoded, and is UTF-8.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::Refusal;
use crate::json::Json;

const MIME_BYTES: usize = 255;

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Url,
    Base64,
    Uu,
}

impl Encoding {
    pub(super) fn named(enc: Option<&Value>) -> Result<Option<Self>, Refusal> {
        match enc.and_then(Value::as_str) {
            None if enc == Some(&Value::Null) => Ok(None),
            Some("URL") => Ok(Some(Self::Url)),
            Some("BASE64") => Ok(Some(Self::Base64)),
            Some("UUENCODE" | "UU") => Ok(Some(Self::Uu)),
            _ => Err(Refusal::new(
                422,
                "headers.enc must be null, URL, BASE64, UUENCODE or UU",
            )),
        }
    }

    fn decode(self, text: &str) -> Option<Vec<u8>> {
        match self {
            Self::Url => {
                let is_escape =
                    |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
                let valid = text.split('%').skip(1).all(is_escape);
                valid.then(|| {
                    percent_encoding::percent_decode_str(&text.replace('+', " ")).collect()
                })
            }
            Self::Base64 => {
                let text = text
                    .replace(['\r', '\n'], "")
                    .replace('-', "+")
                    .replace('_', "/");
                BASE64.decode(text.trim_end_matches('=')).ok()
            }
            Self::Uu => uudecode(text),
        }
    }
}

/// The `begin` and `end` lines are optional: lower-case letters never occur in the data.
fn uudecode(text: &str) -> Option<Vec<u8>> {
    let lines = text
        .lines()
        .skip_while(|line| line.starts_with("begin "))
        .take_while(|line| *line != "end");
    let mut bytes = Vec::new();
    for line in lines.filter(|line| !line.is_empty()) {
        let sextet = |byte: u8| (b' '..=b'`').contains(&byte).then(|| (byte - b' ') & 63);
        let sextets = line.bytes().map(sextet).collect::<Option<Vec<_>>>()?;
        let (&length, sextets) = sextets.split_first()?;
        if sextets.len() * 3 / 4 < length.into() {
            return None;
        }
        let groups = sextets.chunks(4).flat_map(|group| {
            let at = |index| group.get(index).copied().unwrap_or(0);
            [
                at(0) << 2 | at(1) >> 4,
                at(1) << 4 | at(2) >> 2,
                at(2) << 6 | at(3),
            ]
        });
        bytes.extend(groups.take(length.into()));
    }
    Some(bytes)
}

/// Decodes a string, or each in an array. Under a JSON type, an encoded object or array becomes one.
pub(super) fn decode(
    encoding: Option<Encoding>,
    is_json: bool,
    message: Json,
) -> Result<Json, Refusal> {
    let Some(known) = encoding else {
        return Ok(message);
    };
    if let Json::Array(all) = message {
        let decoded = all.into_iter().map(|one| decode(encoding, is_json, one));
        return decoded.collect::<Result<_, _>>().map(Json::Array);
    }
    let bytes = message.as_str().and_then(|text| known.decode(text));
    let bytes =
        bytes.ok_or_else(|| Refusal::new(422, "the message is not encoded as headers.enc says"))?;
    let text = String::from_utf8(bytes)
        .map_err(|_| Refusal::new(422, "the decoded message is not UTF-8"))?;
    Ok(match is_json.then(|| Json::parse(text.as_bytes())) {
        Some(Ok(value @ (Json::Object(_) | Json::Array(_)))) => value,
        _ => Json::String(text),
    })
}

/// `type/subtype` in lower case, without parameters.
pub(super) fn essence(mime: &str) -> Option<String> {
    let essence = mime.split(';').next()?.trim();
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"!#$&^_.+-".contains(&byte))
    };
    let (kind, subtype) = essence.split_once('/')?;
    let valid = is_name(kind)
        && is_name(subtype)
        && mime.len() <= MIME_BYTES
        && !mime.contains(['\r', '\n', '\0']);
    valid.then(|| essence.to_ascii_lowercase())
}

pub(super) fn is_json(mime: &str) -> Result<bool, Refusal> {
    let essence =
        essence(mime).ok_or_else(|| Refusal::new(400, "mime must be a type such as text/plain"))?;
    Ok(essence == "application/json" || essence == "text/json")
}

pub(super) fn check_type(mime: &str, message: &Json) -> Result<(), Refusal> {
    fn fits(is_json: bool, message: &Json) -> bool {
        match message {
            Json::Array(all) => all.iter().all(|one| fits(is_json, one)),
            Json::String(text) => !is_json || serde_json::from_str::<IgnoredAny>(text).is_ok(),
            _ => is_json,
        }
    }
    match fits(is_json(mime)?, message) {
        true => Ok(()),
        false => Err(Refusal::new(
            400,
            format!("the message is not of the type {mime}"),
        )),
    }
}
