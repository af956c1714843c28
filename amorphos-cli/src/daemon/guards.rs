//! The `allow` lists of services and feeds, which can be replaced while they are in use. Once the file
//! no longer has a list, no other host gets in.

use std::sync::Arc;

use amorphos::{Failure, Feed, HostName, Request, guard};
use parking_lot::RwLock;

use crate::config::{Allowed, Guarded};

#[derive(Clone, Default)]
pub(super) struct Guards(Arc<RwLock<Allowed>>);

impl Guards {
    pub(super) fn replace(&self, lists: &Allowed) {
        self.0.write().clone_from(lists);
    }

    fn allows(&self, what: &Guarded, host: &HostName) -> bool {
        let lists = self.0.read();
        lists.get(what).is_some_and(|list| list.contains(host))
    }

    pub(super) fn of_service(
        &self,
        name: &str,
    ) -> impl Fn(&Request) -> Result<(), Failure> + use<> {
        let (guards, service) = (self.clone(), Guarded::Service(name.into()));
        move |request| match guards.allows(&service, request.sender().host()) {
            true => Ok(()),
            false => guard::local_only()(request),
        }
    }

    /// Lets `feed` be read by `us`, and by the hosts on the list for `path`.
    pub(super) fn protect(&self, feed: Feed, path: String, us: HostName) -> Feed {
        let (guards, key) = (self.clone(), Guarded::Feed(path.clone()));
        feed.guard(
            move |reader, _| match *reader == us || guards.allows(&key, reader) {
                true => Ok(()),
                false => Err(Failure::forbidden(format!(
                    "{us} does not let {reader} read {path}"
                ))),
            },
        )
    }
}
