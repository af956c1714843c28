//! How a command talks to the daemon. An error says whether the daemon may have acted.

use std::net::SocketAddr;
use std::time::Duration;

use amorphos::HostName;
use axum::body::Body;
use axum::http::{Method, Request, Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::access::{self, HOST_HEADER};
use super::problem::Problem;
use crate::config::Settings;
use crate::http_client::{self, HttpClient, cause};

const NOT_RUNNING: &str = "not-running";

pub(crate) struct Client {
    http: HttpClient,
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
            http: http_client::new(),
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

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Problem> {
        self.read(self.request(Method::GET, path, Body::empty()).await?)
            .await
    }

    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Problem> {
        let body = serde_json::to_string(body).map_err(Problem::invalid)?;
        self.read(self.request(Method::POST, path, body.into()).await?)
            .await
    }

    /// A successful response, with its body unread.
    pub(crate) async fn request(
        &self,
        method: Method,
        path: &str,
        body: Body,
    ) -> Result<Response<Incoming>, Problem> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .header(header::CONTENT_TYPE, "application/json")
            .header(HOST_HEADER, self.name.as_str())
            .body(body)
            .map_err(Problem::invalid)?;
        match self.in_time(self.http.request(request)).await? {
            Ok(response) if response.status().is_success() => Ok(response),
            Ok(response) => Err(self.read(response).await?),
            Err(error) if error.is_connect() => Err(Problem::not_running(&self.name)),
            Err(error) => Err(self.lost(&cause(&error))),
        }
    }

    async fn read<T: DeserializeOwned>(&self, response: Response<Incoming>) -> Result<T, Problem> {
        let status = response.status();
        let body = self.in_time(response.into_body().collect()).await?;
        let body = body.map_err(|error| self.lost(&cause(&error)))?;
        serde_json::from_slice(&body.to_bytes()).map_err(|_| {
            self.lost(&format!("what came, with status {status}, is not from the admin API; check `listen` under [admin]"))
        })
    }

    async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Problem> {
        let outcome = tokio::time::timeout(self.patience, work).await;
        outcome.map_err(|_| self.lost("it took too long"))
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
