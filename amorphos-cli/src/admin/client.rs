//! How a command talks to the daemon. An error says whether the daemon may have acted.

use std::net::SocketAddr;
use std::time::Duration;

use amorphos::HostName;
use reqwest::{Method, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::{self, HOST_HEADER};
use super::problem::Problem;
use crate::config::Settings;
use crate::http_client::{self, cause};

const NOT_RUNNING: &str = "not-running";

pub(crate) struct Client {
    http: reqwest::Client,
    name: HostName,
    address: SocketAddr,
    token: String,
    patience: Duration,
}

impl Problem {
    /// Whether no daemon was there to ask.
    pub(crate) fn is_not_running(&self) -> bool {
        self.kind == NOT_RUNNING
    }

    fn not_running(name: &HostName) -> Self {
        let reason = format!("{name} is not running here; start it with `amorphos serve`");
        Self::new(Default::default(), NOT_RUNNING, reason)
    }

    fn never_ran(settings: &Settings) -> Self {
        let (name, folder) = (&settings.name, settings.data_dir.display());
        let reason = format!(
            "{name} is not running here, or its `data-dir` is not {folder}; start it with `amorphos serve`"
        );
        Self::new(Default::default(), NOT_RUNNING, reason)
    }
}

impl Client {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Problem> {
        let token = access::read_token(&settings.data_dir).map_err(Problem::unavailable)?;
        let token = token.ok_or_else(|| Problem::never_ran(settings))?;
        Ok(Self {
            http: http_client::plain().map_err(Problem::unavailable)?,
            name: settings.name.clone(),
            address: access::find(settings).ok_or_else(|| Problem::not_running(&settings.name))?,
            token,
            patience: Duration::from_secs(60),
        })
    }

    /// For a request that may rightly take `time`.
    pub(crate) fn allowing(mut self, time: Duration) -> Self {
        self.patience = self.patience.saturating_add(time);
        self
    }

    /// For a reply that may stay quiet for any time.
    pub(crate) fn without_time_limit(self) -> Self {
        self.allowing(Duration::from_secs(10 * 365 * 24 * 3600))
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Problem> {
        self.ask(self.request(Method::GET, path)).await
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Problem> {
        self.ask(self.request(Method::POST, path).json(body)).await
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http
            .request(method, format!("http://{}{path}", self.address))
            .bearer_auth(&self.token)
            .header(HOST_HEADER, self.name.as_str())
            .timeout(self.patience)
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T, Problem> {
        self.read(self.send(request).await?).await
    }

    /// A successful response, with its body unread.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Result<Response, Problem> {
        let response = request.send().await.map_err(|error| self.failed(&error))?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(self.read(response).await?),
        }
    }

    async fn read<T: DeserializeOwned>(&self, response: Response) -> Result<T, Problem> {
        let status = response.status();
        let body = response
            .bytes()
            .await
            .map_err(|error| self.failed(&error))?;
        serde_json::from_slice(&body).map_err(|_| {
            self.lost(&format!("what came, with status {status}, is not from the admin API; check `listen` under [admin]"))
        })
    }

    fn failed(&self, error: &reqwest::Error) -> Problem {
        match error {
            _ if error.is_builder() => Problem::invalid(cause(error)),
            _ if error.is_connect() => Problem::not_running(&self.name),
            _ if error.is_timeout() => self.lost("it took too long"),
            _ => self.lost(&cause(error)),
        }
    }

    /// The daemon may have done what it was asked.
    fn lost(&self, cause: &str) -> Problem {
        let mut problem = Problem::unavailable(format!(
            "no reply from the daemon at {}: {cause}",
            self.address
        ));
        problem.may_have_been_delivered = true;
        problem
    }
}
