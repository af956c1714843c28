//! A whole message, and its frame. One that passes `check` can be written with the standard
//! delimiter.

use std::collections::BTreeMap;
use std::ops::Not;

use amorphos::Failure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::failures::native_code;
use crate::codec::{Command, Delimiter, Frame, ID_BYTES, check_header, header};

/// Tells a native peer that the body was cut before it got here.
const TRUNCATED: &str = "truncated";
/// Half of what a frame may have, which leaves room for the headers that are added on the way.
const HEADER_BYTES: usize = 4096;
/// For an ERROR frame without the optional `error-code`.
const UNSTATED_ERROR: &str = "500";

/// A whole MESSAGE or ERROR, however many frames it came in.
///
/// ```
/// use amorphos_sabc::Message;
///
/// let question = Message::new("1", "Lunch?").with_header("to", "bob@b.example");
/// let answer = Message::response("1", "Yes");
/// assert_eq!(answer.ref_msg_id, question.msg_id);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Message {
    /// Its sender's name for it. A response needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msg_id: Option<String>,
    /// The `msg-id` of the message that it responds to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ref_msg_id: Option<String>,
    /// Whether its sender wants no response.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub send_only: bool,
    /// Makes it an ERROR.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_code: Option<String>,
    /// Those that sABC does not reserve, such as `to` and `from`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The text.
    #[serde(default)]
    pub body: String,
    /// Whether it ran past `max-message-size`, and was cut there.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub truncated: bool,
}

impl Message {
    /// A message that expects a response.
    pub fn new(msg_id: impl Into<String>, body: impl Into<String>) -> Self {
        Self {
            msg_id: Some(msg_id.into()),
            body: body.into(),
            ..Self::default()
        }
    }

    /// The response to the message `ref_msg_id`.
    pub fn response(ref_msg_id: impl Into<String>, body: impl Into<String>) -> Self {
        Self {
            ref_msg_id: Some(ref_msg_id.into()),
            body: body.into(),
            ..Self::default()
        }
    }

    /// An ERROR, about the message `ref_msg_id` if there is one.
    pub fn error(code: u16, ref_msg_id: Option<&str>, reason: impl Into<String>) -> Self {
        Self {
            error_code: Some(code.to_string()),
            ref_msg_id: ref_msg_id.map(str::to_owned),
            body: reason.into(),
            ..Self::default()
        }
    }

    /// The response to this message.
    pub fn reply(&self, body: impl Into<String>) -> Self {
        Self::response(self.msg_id.clone().unwrap_or_default(), body)
    }

    /// Sets a header.
    #[must_use]
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Asks for no response.
    #[must_use]
    pub fn without_response(mut self) -> Self {
        self.send_only = true;
        self
    }

    /// Whether it is neither a response nor an ERROR.
    pub(crate) fn is_original(&self) -> bool {
        self.ref_msg_id.is_none() && self.error_code.is_none()
    }

    /// The id that its response must name, if it expects one.
    pub(crate) fn awaits(&self) -> Option<&str> {
        (self.msg_id.as_deref()).filter(|_| self.is_original() && !self.send_only)
    }

    /// Refuses what sABC's rules forbid, and what a frame with the standard delimiter cannot carry.
    pub(crate) fn check(&self, body_bytes: usize) -> Result<(), Failure> {
        let invalid = |reason: String| Err(Failure::invalid_payload(reason));
        if self.is_original() && self.msg_id.is_none() {
            return invalid("a message needs msg-id or ref-msg-id".into());
        }
        if self.send_only && !self.is_original() {
            return invalid("a response or an error cannot be send-only".into());
        }
        let mut ids = [&self.msg_id, &self.ref_msg_id, &self.error_code]
            .into_iter()
            .flatten();
        if ids.any(|id| !(1..=ID_BYTES).contains(&id.len())) {
            return invalid(format!(
                "msg-id, ref-msg-id and error-code must have 1 to {ID_BYTES} bytes"
            ));
        }
        let mut header_bytes = 0;
        for (name, value) in &self.headers {
            check_header(name, value)?;
            if name == TRUNCATED || header::RESERVED.contains(&name.as_str()) {
                return invalid(format!("the header {name} is reserved"));
            }
            header_bytes += name.len() + "::\n".len() + value.len();
        }
        for (what, size, most) in [
            ("headers have", header_bytes, HEADER_BYTES),
            ("body has", self.body.len(), body_bytes),
        ] {
            if size > most {
                let reason = format!("the {what} {size} bytes, and the limit is {most}");
                return Err(Failure::too_large(reason));
            }
        }
        self.to_frame(Some("-")).encode(&Delimiter::utf8())?;
        Ok(())
    }

    /// The ERROR that tells a native peer of `failure`.
    pub(crate) fn refusal(failure: &Failure, ref_msg_id: Option<&str>) -> Self {
        Self::error(native_code(failure), ref_msg_id, failure.reason())
    }

    /// Reads a MESSAGE or ERROR frame.
    pub(crate) fn from_frame(frame: Frame) -> Self {
        let value = |name| frame.header(name).map(str::to_owned);
        let mut message = Self {
            msg_id: value(header::MSG_ID),
            ref_msg_id: value(header::REF_MSG_ID),
            send_only: frame.says_yes(header::SEND_ONLY),
            truncated: frame.truncated || frame.says_yes(TRUNCATED),
            ..Self::default()
        };
        if frame.command == Command::Error {
            let code = value(header::ERROR_CODE).filter(|code| !code.is_empty());
            message.error_code = code.or_else(|| Some(UNSTATED_ERROR.into()));
            // Peers differ on which header names the message that an error is about.
            message.ref_msg_id = message.ref_msg_id.or(message.msg_id.take());
            message.send_only = false;
        }
        message.body = frame.body;
        message.headers = (frame.headers.into_iter())
            .filter(|(name, _)| name != TRUNCATED && !header::RESERVED.contains(&name.as_str()))
            .collect();
        message
    }

    /// Its one frame. Only an ERROR before CONNECTED has no session.
    pub(crate) fn to_frame(&self, session: Option<&str>) -> Frame {
        let command = match self.error_code {
            Some(_) => Command::Error,
            None => Command::Message,
        };
        let mut frame = Frame::new(command)
            .with_some(header::SESSION_ID, session)
            .with_some(header::ERROR_CODE, self.error_code.as_ref())
            .with_some(header::MSG_ID, self.msg_id.as_ref())
            .with_some(header::REF_MSG_ID, self.ref_msg_id.as_ref())
            .with_some(header::SEND_ONLY, self.send_only.then_some("yes"))
            .with_some(TRUNCATED, self.truncated.then_some("yes"));
        frame.headers.extend(self.headers.clone());
        frame.body.clone_from(&self.body);
        frame
    }
}
