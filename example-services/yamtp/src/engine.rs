//! The built-in engine: finds a request's page, and checks its login. No page ever sees a password.

use std::collections::BTreeMap;

use amorphos::{Context, Failure};
use amorphos_bridge::Accounts;

use crate::exact::ExactRequest;
use crate::page::Handler;
use crate::service::{NAME, unauthorized};
use crate::{Method, Outcome, Page, PageCall, codec, records};

pub(crate) struct Engine {
    pages: BTreeMap<String, Page>,
    accounts: Accounts,
}

impl Engine {
    pub(crate) fn new(own: BTreeMap<String, Page>, max_records: u32) -> Self {
        let echo = Page::new().on(Method::Post, async |call: PageCall| {
            Ok(Outcome::pass_exact(call.request.message))
        });
        let mut pages = BTreeMap::from([
            ("/echo.yamtp".into(), echo),
            ("/records.yamtp".into(), records::page(max_records)),
        ]);
        pages.extend(own);
        Self {
            pages,
            accounts: Accounts::new(NAME),
        }
    }

    /// The request's handler, after every check that needs no store.
    pub(crate) fn route(
        &self,
        method: Method,
        request: &ExactRequest,
    ) -> Result<&Handler, Failure> {
        let path = &request.page;
        let page = self
            .pages
            .get(path)
            .ok_or_else(|| Failure::new("not-found", format!("there is no page {path}")))?;
        let handler = page.handlers.get(&method).ok_or_else(|| {
            let taken: Vec<_> = page.handlers.keys().map(|method| method.as_str()).collect();
            Failure::new(
                "method-not-allowed",
                format!("{path} takes only {}", taken.join(", ")),
            )
        })?;
        match method.writes() && request.credentials.is_none() {
            true => Err(unauthorized()),
            false => Ok(handler),
        }
    }

    pub(crate) async fn run(
        &self,
        context: Context,
        method: Method,
        mut request: ExactRequest,
    ) -> Result<Outcome, Failure> {
        let handler = self.route(method, &request)?;
        let user = match request.credentials.take() {
            Some(given) => {
                let account = self
                    .accounts
                    .verify(context.store()?, &given.username, &given.password)
                    .await?;
                Some(account.ok_or_else(unauthorized)?.name().to_owned())
            }
            None => None,
        };
        // Also where it was not used to log in, since a page's answer may be stored.
        codec::take_authentication(&mut request.message);
        handler(PageCall {
            context,
            nearest: request.message.to_value(),
            request,
            user,
        })
        .await
    }
}
