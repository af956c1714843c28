//! Actions declared with their types, so that the compiler checks the handler and every caller.

mod about;

use std::fmt;
use std::marker::PhantomData;

use amorphos_core::{Address, HostName};
use schemars::JsonSchema;
use serde_json::Value;

pub(crate) use about::About;

/// An action declared once, with the type of its request `Q` and of its answer `A`, so that the
/// compiler checks both the handler and every caller.
///
/// ```
/// # use amorphos_host::{Action, Context, Error, Host, Service};
/// # use amorphos_core::HostName;
/// # #[derive(serde::Serialize, serde::Deserialize)] struct Post { text: String }
/// # #[derive(serde::Serialize, serde::Deserialize)] struct Published { words: usize }
/// const PUBLISH: Action<Post, Published> = Action::new("blog", "posts", "publish");
///
/// let posts = Service::new("posts").action(PUBLISH, |_: Context, post: Post| async move {
///     Ok(Published { words: post.text.split_whitespace().count() })
/// });
///
/// async fn count(host: &Host, blog: &HostName, post: &Post) -> Result<usize, Error> {
///     Ok(host.call(PUBLISH.at(blog), post).await?.words)
/// }
/// ```
pub struct Action<Q, A> {
    protocol: &'static str,
    service: &'static str,
    action: &'static str,
    summary: &'static str,
    derive: Option<fn(&str) -> About>,
    types: PhantomData<fn(Q) -> A>,
}

impl<Q, A> Action<Q, A> {
    /// Declares an action. Its names are checked when a host that handles it starts.
    pub const fn new(protocol: &'static str, service: &'static str, action: &'static str) -> Self {
        Self {
            protocol,
            service,
            action,
            summary: "",
            derive: None,
            types: PhantomData,
        }
    }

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
        self.summary = summary;
        self.derive = Some(About::derived::<Q, A>);
        self
    }

    /// This action on `host`, to call or send to.
    pub fn at(&self, host: &HostName) -> Addressed<Q, A> {
        let address = Address::new(host.clone(), self.protocol, self.service, self.action);
        Addressed {
            address,
            types: PhantomData,
        }
    }
}

impl<Q, A> Clone for Action<Q, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Q, A> Copy for Action<Q, A> {}

impl<Q, A> fmt::Debug for Action<Q, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.protocol, self.service, self.action)
    }
}

/// An [`Action`] on one host.
pub struct Addressed<Q, A> {
    pub(crate) address: Address,
    types: PhantomData<fn(Q) -> A>,
}

impl<Q, A> Clone for Addressed<Q, A> {
    fn clone(&self) -> Self {
        Self {
            address: self.address.clone(),
            types: PhantomData,
        }
    }
}

impl<Q, A> fmt::Debug for Addressed<Q, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.address, f)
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

/// What a handler is registered under: a plain name, an [`Action`] of the handler's types, or a name
/// with a description, which is [`Derived`] or [`Given`].
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not name an action that takes `{Q}` and answers `{A}`",
    note = "give the name as a string, or an `Action` with the handler's request and answer types"
)]
pub trait ActionName<Q, A>: sealed::Named<Q, A> {}

impl<Q, A> ActionName<Q, A> for &str {}
impl<Q, A> ActionName<Q, A> for String {}
impl<Q, A> ActionName<Q, A> for Action<Q, A> {}
impl<Q: JsonSchema, A: JsonSchema> ActionName<Q, A> for Derived {}
impl<Q, A> ActionName<Q, A> for Given {}

mod sealed {
    use super::{About, Action, Derived, Given, JsonSchema};

    #[derive(Debug)]
    pub struct Name {
        pub(crate) name: String,
        /// The protocol and service that it was declared for.
        pub(crate) declared_in: Option<(&'static str, &'static str)>,
        pub(crate) about: About,
    }

    pub trait Named<Q, A> {
        fn into_name(self) -> Name;
    }

    impl<Q, A> Named<Q, A> for &str {
        fn into_name(self) -> Name {
            Named::<Q, A>::into_name(Given::new(self))
        }
    }

    impl<Q, A> Named<Q, A> for String {
        fn into_name(self) -> Name {
            Named::<Q, A>::into_name(Given::new(self))
        }
    }

    impl<Q, A> Named<Q, A> for Given {
        fn into_name(self) -> Name {
            Name {
                name: self.name,
                declared_in: None,
                about: self.about,
            }
        }
    }

    impl<Q: JsonSchema, A: JsonSchema> Named<Q, A> for Derived {
        fn into_name(self) -> Name {
            Name {
                name: self.name,
                declared_in: None,
                about: About::derived::<Q, A>(&self.summary),
            }
        }
    }

    impl<Q, A> Named<Q, A> for Action<Q, A> {
        fn into_name(self) -> Name {
            let about = self.derive.map(|derive| derive(self.summary));
            Name {
                name: self.action.to_owned(),
                declared_in: Some((self.protocol, self.service)),
                about: about.unwrap_or_default(),
            }
        }
    }
}
