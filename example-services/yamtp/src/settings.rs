//! The table `[yamtp]`, and how the parts are put together from it. TLS cannot be turned off.

use std::collections::BTreeMap;

use amorphos::Protocol;
use amorphos_bridge::{Bridge, Launcher, Upstream};

use crate::engine::Engine;
use crate::handlers::Backend;
use crate::service::{self, NAME};
use crate::upstream::Relay;
use crate::{Method, Page, codec, listener};

amorphos_bridge::settings! {
    /// The table `[yamtp]`, and pages of your own. Start it through [`Bridge`].
    ///
    /// TLS is always on: turning it off is an error at launch.
    pub struct Settings {
        upstream_http: bool = false,
        max_records: u32 = 100_000,
        durable_post: Option<bool> = None,
        #[serde(skip)]
        pages: BTreeMap<String, Page> = BTreeMap::new(),
    }
}

impl Settings {
    /// Whether the upstream is a web server, which takes `POST` with `YAMTP-Method`.
    pub fn upstream_http(mut self, on: bool) -> Self {
        self.upstream_http = on;
        self
    }

    /// How many records `/records.yamtp` keeps, deleted ones included. The default is 100,000.
    pub fn max_records(mut self, most: u32) -> Self {
        self.max_records = most;
        self
    }

    /// Whether `post` is durable, which keeps every answer to it for 7 days. By default it is when a
    /// page of your own takes `POST`, since that page may write.
    pub fn durable_post(mut self, on: bool) -> Self {
        self.durable_post = Some(on);
        self
    }

    /// Serves `page` at `path`, in place of any that is there, even a built-in one.
    pub fn page(mut self, path: impl Into<String>, page: Page) -> Self {
        self.pages.insert(path.into(), page);
        self
    }

    fn check(&self) -> Result<(), String> {
        let options = &self.options;
        for (key, value) in [("tls", options.tls), ("upstream-tls", options.upstream_tls)] {
            if value == Some(false) {
                return Err(format!(
                    "YAMTP is never sent as plain text; remove `{key} = false`"
                ));
            }
        }
        if options.upstream.is_some() && !self.pages.is_empty() {
            return Err(
                "pages of your own need the built-in engine; remove them or `upstream`".into(),
            );
        }
        self.pages.keys().try_for_each(|path| {
            codec::check_page(path).map_err(|refusal| format!("{path:?}: {}", refusal.reason))
        })
    }
}

impl Bridge for Settings {
    fn name(&self) -> &'static str {
        NAME
    }

    fn prepare(&self) -> (Protocol, Launcher) {
        let mut options = self.options.clone();
        (options.tls, options.upstream_tls) = (Some(true), Some(true));
        let backend = match Upstream::new(&options) {
            Some(upstream) => Backend::Upstream(Relay::new(upstream, self.upstream_http)),
            None => Backend::Engine(Engine::new(self.pages.clone(), self.max_records)),
        };
        let takes_post = |page: &Page| page.handlers.contains_key(&Method::Post);
        let durable_post = self
            .durable_post
            .unwrap_or_else(|| self.pages.values().any(takes_post));
        let protocol = backend
            .serve(self.caller(), durable_post)
            .guard(options.guard());
        let (checked, listen, head_timeout) =
            (self.check(), options.listen, options.limits.login_timeout);
        let launcher = Launcher::new(NAME, &options, async move |listeners| {
            // Written before any request is read, so in the form that more clients understand.
            let refusal = listener::refusal(codec::Form::Http);
            listeners.serve(listen, refusal, move |stream, context| {
                listener::converse(stream, context, head_timeout)
            })
        });
        (protocol, launcher.checked_by(move |_| checked.clone()))
    }

    fn caller(&self) -> Protocol {
        service::caller()
    }
}
