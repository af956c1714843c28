//! `amorphos stream`. It ends well only at the stream's own end.

use std::io;

use futures_util::TryStreamExt;
use reqwest::Method;
use tokio::io::AsyncBufReadExt;
use tokio_util::io::StreamReader;

use super::call::Call;
use crate::admin::Client;
use crate::admin::streams::StreamLine;
use crate::http_client::cause;
use crate::outcome::Outcome;
use crate::output::json_text;

pub(super) async fn run(arguments: Call) -> Outcome {
    let (settings, call) = arguments.read()?;
    let client = Client::new(&settings)?.without_time_limit();
    let request = client.request(Method::POST, "/v1/stream").json(&call);
    let body = client.send(request).await?.bytes_stream();
    let mut lines = StreamReader::new(body.map_err(io::Error::other)).lines();
    let mut printed = 0_u64;
    let problem = loop {
        let line = match lines.next_line().await {
            Ok(Some(line)) => line,
            Ok(None) => break "the daemon's reply was cut off".to_owned(),
            Err(error) => break format!("the daemon is gone: {}", cause(&error)),
        };
        match serde_json::from_str(&line)? {
            StreamLine::Item(item) => json_text(item.as_str())?,
            StreamLine::End(_) => return Ok(()),
            StreamLine::Error(problem) => break problem.to_string(),
        }
        printed += 1;
    };
    Err(format!("{problem}\nThe stream is not whole. Items printed: {printed}.").into())
}
