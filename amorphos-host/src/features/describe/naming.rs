//! The ways to give an action a summary and schemas as it is registered.

use http::Extensions;
use schemars::JsonSchema;
use serde_json::Value;

use super::about::About;
use crate::rpc::action::sealed::{Name, Named};
use crate::rpc::{Action, ActionName};

impl<Q, A> Action<Q, A> {
    /// Gives it a sentence on what it does, and schemas that are derived from `Q` and `A`. A host
    /// that handles it shows them, with those types' doc comments, to every host that may call it.
    ///
    /// ```
    /// # use amorphos_host::Action;
    /// #[derive(serde::Deserialize, schemars::JsonSchema)]
    /// struct Post {
    ///     /// In Markdown.
    ///     text: String,
    /// }
    ///
    /// const PUBLISH: Action<Post, ()> =
    ///     Action::new("blog", "posts", "publish").described("Puts a post on the front page.");
    /// ```
    #[must_use]
    pub const fn described(mut self, summary: &'static str) -> Self
    where
        Q: JsonSchema,
        A: JsonSchema,
    {
        self.details = Some((summary, |summary| details(About::derived::<Q, A>(summary))));
        self
    }
}

/// An action's name and summary, with schemas that are derived from its handler's types. It is what
/// [`Action::described`] is for an action that has no constant.
///
/// ```
/// # use amorphos_host::{Context, Service, describe::Derived};
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct Visitor {
///     /// What to call the visitor.
///     name: String,
/// }
///
/// let knock = Derived::new("knock", "Announces a visitor.");
/// let door = Service::new("door").action(knock, async |_: Context, _: Visitor| Ok(()));
/// ```
#[derive(Clone, Debug)]
pub struct Derived {
    name: String,
    summary: String,
}

impl Derived {
    /// The action `name`, with a sentence on what it does.
    pub fn new(name: impl Into<String>, summary: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            summary: summary.into(),
        }
    }
}

/// An action's name, with a summary and schemas that you give. They are published, and requests are
/// not checked against them.
///
/// ```
/// # use amorphos_core::Payload;
/// # use amorphos_host::{Context, Service, describe::Given};
/// let echo = Given::new("echo").request(serde_json::json!({"required": ["text"]}));
/// let wall = Service::new("wall").action(echo, async |_: Context, all: Payload| Ok(all));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Given {
    name: String,
    about: About,
}

impl Given {
    /// The action `name`, of which nothing is said yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            about: About::default(),
        }
    }

    /// A sentence on what it does.
    pub fn summary(mut self, summary: impl Into<String>) -> Self {
        self.about.summary = Some(summary.into());
        self
    }

    /// The JSON Schema of its request.
    pub fn request(mut self, schema: impl Into<Value>) -> Self {
        self.about.request = Some(schema.into());
        self
    }

    /// The JSON Schema of its answer.
    pub fn answer(mut self, schema: impl Into<Value>) -> Self {
        self.about.answer = Some(schema.into());
        self
    }
}

impl<Q: JsonSchema, A: JsonSchema> ActionName<Q, A> for Derived {}
impl<Q, A> ActionName<Q, A> for Given {}

impl<Q: JsonSchema, A: JsonSchema> Named<Q, A> for Derived {
    fn into_name(self) -> Name {
        let about = About::derived::<Q, A>(&self.summary);
        Named::<Q, A>::into_name(Given {
            name: self.name,
            about,
        })
    }
}

impl<Q, A> Named<Q, A> for Given {
    fn into_name(self) -> Name {
        Name {
            name: self.name,
            declared_in: None,
            details: details(self.about),
        }
    }
}

fn details(about: About) -> Extensions {
    let mut details = Extensions::new();
    details.insert(about);
    details
}
