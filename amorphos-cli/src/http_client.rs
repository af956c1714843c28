//! Plain HTTP to programs nearby: the daemon's admin listener, and the services behind it.

use std::error::Error;
use std::time::Duration;

use axum::body::Body;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

pub(crate) type HttpClient = hyper_util::client::legacy::Client<HttpConnector, Body>;

/// It follows no redirect and uses no proxy.
pub(crate) fn new() -> HttpClient {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(Duration::from_secs(10)));
    hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        // Shorter than any server's patience, so that a request does not meet a closing connection.
        .pool_idle_timeout(Duration::from_secs(1))
        .pool_timer(TokioTimer::new())
        .build(connector)
}

/// The innermost cause, since the outer ones say only "client error".
pub(crate) fn cause(mut error: &dyn Error) -> String {
    while let Some(inner) = error.source() {
        error = inner;
    }
    error.to_string()
}
