//! Requests and answers as the bridge itself carries them. On the wire they are the public ones, but
//! no number is changed on the way.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};

use crate::json::Json;
use crate::message::{Credentials, Outcome, Request, flag};

/// A [`Request`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(with = "Request", description = "")]
pub struct ExactRequest {
    pub(crate) page: String,
    pub(crate) message: Json,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) mime: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) credentials: Option<Credentials>,
}

impl ExactRequest {
    pub(crate) fn mime_or_default(&self) -> &str {
        fn is_text(message: &Json) -> bool {
            match message {
                Json::Array(all) => all.iter().all(is_text),
                one => one.as_str().is_some(),
            }
        }
        match &self.mime {
            Some(mime) => mime,
            None if is_text(&self.message) => "text/plain",
            None => "application/json",
        }
    }
}

impl From<Request> for ExactRequest {
    fn from(request: Request) -> Self {
        Self {
            page: request.page,
            message: request.message.into(),
            mime: request.mime,
            credentials: request.credentials,
        }
    }
}

/// An [`Outcome`]: an object that has `data`, and a boolean `passes`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(try_from = "BTreeMap<String, Json>")]
#[schemars(with = "Outcome", description = "")]
pub struct ExactOutcome(pub(crate) BTreeMap<String, Json>);

impl ExactOutcome {
    pub(crate) fn reason(&self) -> Option<&str> {
        self.0.get("reason")?.as_str()
    }
}

/// In the order of an [`Outcome`]'s fields.
impl Serialize for ExactOutcome {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut members = Vec::from_iter(&self.0);
        members.sort_by_key(|(key, _)| (*key != "passes", *key != "data"));
        to.collect_map(members)
    }
}

impl TryFrom<BTreeMap<String, Json>> for ExactOutcome {
    type Error = serde_json::Error;

    fn try_from(mut members: BTreeMap<String, Json>) -> serde_json::Result<Self> {
        let passes = members.entry("passes".into()).or_default();
        *passes = Json::Bool(flag(passes.to_value())?);
        members.entry("data".into()).or_default();
        Ok(Self(members))
    }
}

impl From<Outcome> for ExactOutcome {
    fn from(outcome: Outcome) -> Self {
        let exact = outcome
            .exact
            .filter(|exact| exact.to_value() == outcome.data);
        let own = [
            ("passes".into(), Json::Bool(outcome.passes)),
            ("data".into(), exact.unwrap_or_else(|| outcome.data.into())),
        ];
        let extra = outcome
            .extra
            .into_iter()
            .map(|(key, value)| (key, value.into()));
        Self(extra.chain(own).collect())
    }
}
