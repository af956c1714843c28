//! The JSON around a message: `headers`, `credentials` and `callback`. Its checks run in the order
//! of `spec/yamtp.md`, since the first fault decides the status.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Refusal;
use super::content::{self, Encoding};
use crate::service::{Credentials, Request};
use crate::{Method, Outcome};

const PAGE_BYTES: usize = 1024;
const CALLBACK_BYTES: usize = 256;

/// What a response repeats of its request, as far as that could be read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Envelope {
    method: Option<Method>,
    auth: bool,
    callback: Option<String>,
}

impl Envelope {
    /// The status and content of the response.
    pub fn respond(self, outcome: Result<Outcome, Refusal>) -> (u16, String) {
        let (status, message) = match outcome {
            Ok(outcome) => (200, outcome),
            Err(refusal) => (refusal.status, Outcome::fail(refusal.reason)),
        };
        let method = self.method.map(Method::as_str);
        let headers = json!({"method": method, "mime": "application/json", "enc": null, "auth": self.auth, "status": status});
        (
            status,
            json!({"headers": headers, "message": message, "callback": self.callback}).to_string(),
        )
    }
}

/// Checks and decodes one request of a frame.
pub fn read_request(
    method: Method,
    page: &str,
    content: Value,
) -> (Envelope, Result<Request, Refusal>) {
    let callback = content["callback"]
        .as_str()
        .filter(|name| is_function_name(name));
    let envelope = Envelope {
        method: Some(method),
        auth: content["headers"]["auth"] == true,
        callback: callback.map(str::to_owned),
    };
    (envelope, read(method, page, &content))
}

fn read(method: Method, page: &str, content: &Value) -> Result<Request, Refusal> {
    let headers = &content["headers"];
    if !headers.is_object() {
        return Err(Refusal::new(
            400,
            "a request must be an object with the object `headers`",
        ));
    }
    if headers["method"] != method.as_str() {
        return Err(Refusal::new(
            400,
            format!("headers.method must be {}, as in the head", method.as_str()),
        ));
    }
    let mime = headers["mime"].as_str().unwrap_or_default();
    let is_json = content::is_json(mime)?;
    let encoding = Encoding::named(headers.get("enc"))?;
    let auth = headers["auth"]
        .as_bool()
        .ok_or_else(|| Refusal::new(422, "headers.auth must be true or false"))?;
    match &content["callback"] {
        Value::Null => {}
        Value::String(name) if name.is_empty() || is_function_name(name) => {}
        _ => {
            return Err(Refusal::new(
                422,
                "callback must be null or a function's name",
            ));
        }
    }
    check_presence(&content["message"])?;
    let mut message = content::decode(encoding, is_json, &content["message"])?;
    let credentials = match auth {
        true => Some(take_credentials(&content["credentials"], &mut message)?),
        false => None,
    };
    let request = Request {
        page: page.to_owned(),
        message,
        mime: Some(mime.to_owned()),
        credentials,
    };
    check_request(&request).map(|()| request)
}

/// The method that an envelope names, if it is one.
pub(crate) fn stated_method(content: &Value) -> Option<Method> {
    Method::named(content["headers"]["method"].as_str()?)
}

/// Takes out the older `message.authentication`, so that no page sees or repeats a password.
pub(crate) fn take_authentication(message: &mut Value) -> Option<Value> {
    message.get("authentication")?.get("password")?;
    message.as_object_mut()?.remove("authentication")
}

fn take_credentials(stated: &Value, message: &mut Value) -> Result<Credentials, Refusal> {
    let older = take_authentication(message);
    let given = Some(stated)
        .filter(|stated| !stated.is_null())
        .or(older.as_ref());
    let credentials = given
        .filter(|given| given.is_object())
        .and_then(|given| Credentials::deserialize(given).ok());
    credentials.ok_or_else(|| {
        Refusal::new(
            422,
            "with auth, credentials must have the strings username and password",
        )
    })
}

/// Identifiers joined by `.`, `::`, `->` or `\`.
fn is_function_name(name: &str) -> bool {
    let is_identifier = |part: &str| {
        part.starts_with(|c: char| !c.is_numeric())
            && part
                .chars()
                .all(|c| c.is_alphanumeric() || c == '_' || c == '$')
    };
    name.len() <= CALLBACK_BYTES
        && name
            .replace("::", ".")
            .replace("->", ".")
            .split(['.', '\\'])
            .all(is_identifier)
}

pub(crate) fn check_page(page: &str) -> Result<(), Refusal> {
    if !page.starts_with('/')
        || page.len() > PAGE_BYTES
        || !page.bytes().all(|byte| byte.is_ascii_graphic())
    {
        return Err(Refusal::new(
            400,
            format!("a page starts with / and has at most {PAGE_BYTES} visible ASCII characters"),
        ));
    }
    Ok(())
}

fn check_presence(message: &Value) -> Result<(), Refusal> {
    match message {
        Value::String(text) if !text.is_empty() => Ok(()),
        Value::Array(all) if !all.is_empty() => Ok(()),
        Value::Object(all) if !all.is_empty() => Ok(()),
        _ => Err(Refusal::new(
            422,
            "message must be a string, an array or an object, and not empty",
        )),
    }
}

/// Whether YAMTP can carry the request.
pub(crate) fn check_request(request: &Request) -> Result<(), Refusal> {
    check_page(&request.page)?;
    check_presence(&request.message)?;
    content::check_type(request.mime_or_default(), &request.message)
}

pub(super) fn write(method: Method, request: &Request) -> Value {
    let (mime, auth) = (request.mime_or_default(), request.credentials.is_some());
    let headers = json!({"method": method.as_str(), "mime": mime, "enc": null, "auth": auth});
    let mut envelope = json!({"headers": headers, "message": request.message, "callback": null});
    if let Some(credentials) = &request.credentials {
        envelope["credentials"] = json!(credentials);
    }
    envelope
}

/// The message of an upstream's response, which may be encoded, or stand without an envelope.
pub fn read_outcome(content: &[u8]) -> Option<Outcome> {
    let content: Value = serde_json::from_slice(content).ok()?;
    let mut outcome = match content.get("passes") {
        Some(_) => Outcome::deserialize(content),
        None => {
            let encoding = Encoding::named(Some(&content["headers"]["enc"])).ok()?;
            Outcome::deserialize(content::decode(encoding, true, &content["message"]).ok()?)
        }
    }
    .ok()?;
    // In an answer, this property would make a failure of it.
    outcome.extra.remove("error-code");
    Some(outcome)
}
