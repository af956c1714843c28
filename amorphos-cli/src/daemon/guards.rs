//! The services' `allow` lists, which can be replaced while they are in use.

use std::collections::HashMap;
use std::sync::Arc;

use amorphos::{Failure, HostList, Request, guard};
use parking_lot::RwLock;

type Guard = Box<dyn Fn(&Request) -> Result<(), Failure> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Guards(Arc<RwLock<HashMap<String, Guard>>>);

impl Guards {
    pub(super) fn new(lists: &HashMap<String, HostList>) -> Self {
        let guards = Self::default();
        guards.replace(lists);
        guards
    }

    pub(super) fn replace(&self, lists: &HashMap<String, HostList>) {
        let guards = lists
            .iter()
            .map(|(name, list)| (name.clone(), Box::new(guard::allow(list.clone())) as Guard));
        *self.0.write() = guards.collect();
    }

    /// Follows the list called `name`. Once the file has no such list, no other host gets in.
    pub(super) fn of(&self, name: &str) -> impl Fn(&Request) -> Result<(), Failure> + use<> {
        let (guards, name) = (self.clone(), name.to_owned());
        move |request| match guards.0.read().get(&name) {
            Some(guard) => guard(request),
            None => guard::local_only()(request),
        }
    }
}
