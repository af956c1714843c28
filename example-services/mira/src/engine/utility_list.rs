//! The utilities that a host has: `Files`, and the application's. No two have the same name.

use std::sync::Arc;

use amorphos::Failure;
use amorphos::store::Schema;
use futures_util::future::BoxFuture;

use super::files::Files;
use super::utility::{Usage, Utility};
use crate::service::{Name, Text};

type Replies = Result<Vec<Vec<Text>>, Failure>;

/// A [`Utility`] in a form that can be listed with others.
pub(super) trait Erased: Send + Sync {
    fn title(&self) -> &str;
    fn tables(&self) -> Option<Schema>;
    fn start<'a>(&'a self, usage: Usage<'a>) -> BoxFuture<'a, Replies>;
}

impl<U: Utility> Erased for U {
    fn title(&self) -> &str {
        self.name()
    }

    fn tables(&self) -> Option<Schema> {
        self.schema()
    }

    fn start<'a>(&'a self, usage: Usage<'a>) -> BoxFuture<'a, Replies> {
        Box::pin(self.run(usage))
    }
}

#[derive(Clone)]
pub(crate) struct Utilities(pub(super) Vec<Arc<dyn Erased>>);

impl Default for Utilities {
    fn default() -> Self {
        Self(vec![Arc::new(Files)])
    }
}

impl Utilities {
    pub(crate) fn add(&mut self, utility: impl Utility) {
        self.0.push(Arc::new(utility));
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        for (index, utility) in self.0.iter().enumerate() {
            let name = utility.title();
            if name.contains('@') || name.parse::<Name>().is_err() {
                return Err(format!("{name:?} cannot be the name of a utility"));
            }
            if self.0[..index].iter().any(|other| other.title() == name) {
                return Err(format!("there are two utilities called {name:?}"));
            }
        }
        Ok(())
    }

    pub(super) fn schemas(&self) -> impl Iterator<Item = Schema> {
        self.0.iter().filter_map(|utility| utility.tables())
    }
}
