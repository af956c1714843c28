//! Actions declared with their types, so that the compiler checks the handler and every caller.

use std::fmt;
use std::marker::PhantomData;

use amorphos_core::{Address, HostName};
use http::Extensions;

type MakeDetails = fn(&str) -> Extensions;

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
    /// A summary, and what makes the action's details from it once it has a handler.
    pub(crate) details: Option<(&'static str, MakeDetails)>,
    types: PhantomData<fn(Q) -> A>,
}

impl<Q, A> Action<Q, A> {
    /// Declares an action. Its names are checked when a host that handles it starts.
    pub const fn new(protocol: &'static str, service: &'static str, action: &'static str) -> Self {
        Self {
            protocol,
            service,
            action,
            details: None,
            types: PhantomData,
        }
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

/// What a handler is registered under: a plain name, an [`Action`] of the handler's types, or a name
/// with a description, which is [`Derived`](crate::describe::Derived) or [`Given`](crate::describe::Given).
#[diagnostic::on_unimplemented(
    message = "`{Self}` does not name an action that takes `{Q}` and answers `{A}`",
    note = "give the name as a string, or an `Action` with the handler's request and answer types"
)]
pub trait ActionName<Q, A>: sealed::Named<Q, A> {}

impl<Q, A> ActionName<Q, A> for &str {}
impl<Q, A> ActionName<Q, A> for String {}
impl<Q, A> ActionName<Q, A> for Action<Q, A> {}

pub(crate) mod sealed {
    use super::{Action, Extensions};

    #[derive(Debug, Default)]
    pub struct Name {
        pub(crate) name: String,
        /// The protocol and service that it was declared for.
        pub(crate) declared_in: Option<(&'static str, &'static str)>,
        /// What features know of the action.
        pub(crate) details: Extensions,
    }

    pub trait Named<Q, A> {
        fn into_name(self) -> Name;
    }

    impl<Q, A> Named<Q, A> for &str {
        fn into_name(self) -> Name {
            Named::<Q, A>::into_name(self.to_owned())
        }
    }

    impl<Q, A> Named<Q, A> for String {
        fn into_name(self) -> Name {
            Name {
                name: self,
                ..Name::default()
            }
        }
    }

    impl<Q, A> Named<Q, A> for Action<Q, A> {
        fn into_name(self) -> Name {
            let details = self.details.map(|(summary, make)| make(summary));
            Name {
                name: self.action.to_owned(),
                declared_in: Some((self.protocol, self.service)),
                details: details.unwrap_or_default(),
            }
        }
    }
}
