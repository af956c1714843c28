//! The JSON around a message: `headers`, `credentials` and `callback`. Its checks run in the order
//! of `spec/yamtp.md`, since the first fault decides the status.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Refusal;
use super::content::{self, Encoding};
use crate::exact::{ExactOutcome, ExactRequest};
use crate::json::Json;
use crate::service::Credentials;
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
    pub fn respond(self, outcome: Result<ExactOutcome, Refusal>) -> (u16, String) {
        let (status, message) = match outcome {
            Ok(outcome) => (200, outcome),
            Err(refusal) => (refusal.status, Outcome::fail(refusal.reason).into()),
        };
        let method = self.method.map(Method::as_str);
        let headers = json!({"method": method, "mime": "application/json", "enc": null, "auth": self.auth, "status": status});
        let envelope = Json::object([
            ("headers", headers.into()),
            ("message", Json::Object(message.0)),
            ("callback", json!(self.callback).into()),
        ]);
        (status, envelope.to_string())
    }
}

/// Checks and decodes one request of a frame.
pub fn read_request(
    method: Method,
    page: &str,
    content: impl Into<Json>,
) -> (Envelope, Result<ExactRequest, Refusal>) {
    let mut content = content.into();
    let message = content.remove("message").unwrap_or_default();
    let content = content.to_value();
    let callback = content["callback"]
        .as_str()
        .filter(|name| is_function_name(name));
    let envelope = Envelope {
        method: Some(method),
        auth: content["headers"]["auth"] == true,
        callback: callback.map(str::to_owned),
    };
    (envelope, read(method, page, &content, message))
}

fn read(
    method: Method,
    page: &str,
    content: &Value,
    message: Json,
) -> Result<ExactRequest, Refusal> {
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
    check_presence(&message)?;
    let mut message = content::decode(encoding, is_json, message)?;
    let credentials = match auth {
        true => Some(take_credentials(&content["credentials"], &mut message)?),
        false => None,
    };
    let request = ExactRequest {
        page: page.to_owned(),
        message,
        mime: Some(mime.to_owned()),
        credentials,
    };
    check_request(&request).map(|()| request)
}

/// The method that an envelope names, if it is one.
pub(crate) fn stated_method(content: &Json) -> Option<Method> {
    Method::named(content.get("headers")?.get("method")?.as_str()?)
}

/// Takes out the older `message.authentication`, so that no page sees or repeats a password.
pub(crate) fn take_authentication(message: &mut Json) -> Option<Value> {
    message.get("authentication")?.get("password")?;
    Some(message.remove("authentication")?.to_value())
}

fn take_credentials(stated: &Value, message: &mut Json) -> Result<Credentials, Refusal> {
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

fn check_presence(message: &Json) -> Result<(), Refusal> {
    match message {
        Json::String(text) if !text.is_empty() => Ok(()),
        Json::Array(all) if !all.is_empty() => Ok(()),
        Json::Object(all) if !all.is_empty() => Ok(()),
        _ => Err(Refusal::new(
            422,
            "message must be a string, an array or an object, and not empty",
        )),
    }
}

/// Whether YAMTP can carry the request.
pub(crate) fn check_request(request: &ExactRequest) -> Result<(), Refusal> {
    check_page(&request.page)?;
    check_presence(&request.message)?;
    content::check_type(request.mime_or_default(), &request.message)
}

pub(super) fn write(method: Method, request: &ExactRequest) -> Json {
    let (mime, auth) = (request.mime_or_default(), request.credentials.is_some());
    let headers = json!({"method": method.as_str(), "mime": mime, "enc": null, "auth": auth});
    let always = [
        ("headers", headers.into()),
        ("message", request.message.clone()),
        ("callback", Json::Null),
    ];
    let credentials = request
        .credentials
        .iter()
        .map(|given| ("credentials", json!(given).into()));
    let members = always.into_iter().chain(credentials);
    Json::Object(
        members
            .map(|(key, value)| (key.to_owned(), value))
            .collect(),
    )
}

/// The message of an upstream's response, which may be encoded, or stand without an envelope.
pub fn read_outcome(content: &[u8]) -> Option<ExactOutcome> {
    let mut content = Json::parse(content).ok()?;
    if content.get("passes").is_none() {
        let message = content.remove("message")?;
        let encoding = Encoding::named(Some(&content.to_value()["headers"]["enc"])).ok()?;
        content = content::decode(encoding, true, message).ok()?;
    }
    // In an answer, this property would make a failure of it.
    content.remove("error-code");
    match content {
        Json::Object(members) => members.try_into().ok(),
        _ => None,
    }
}
