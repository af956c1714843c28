//! A program's output as the items of a stream, one for each line. The stream ends well only if the
//! output is known to be whole.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;

use amorphos::{Failure, Payload, Request};
use futures_util::future::{BoxFuture, ready};
use futures_util::{FutureExt, Stream, TryStreamExt, stream};
use reqwest::header::TRANSFER_ENCODING;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::time::timeout;
use tokio_util::io::StreamReader;

use crate::command::Command;
use crate::endpoint::{Endpoint, Kind};
use crate::http_client::cause;
use crate::server::{self, Server};

const UNMARKED_END: &str = "the service's reply does not mark its end, so it may be cut off; it \
                            needs `Transfer-Encoding: chunked` or `Content-Length`";

struct Output {
    endpoint: Arc<Endpoint>,
    text: Pin<Box<dyn AsyncBufRead + Send>>,
    /// Says whether the program did well, once the text has ended. `None` after that.
    verdict: Option<BoxFuture<'static, Result<(), Failure>>>,
}

/// Starts the program for `message`. Dropping the stream kills the command, or closes the post.
pub(crate) async fn start(
    endpoint: Arc<Endpoint>,
    message: Request,
) -> Result<impl Stream<Item = Result<Payload, Failure>>, Failure> {
    let output = match &endpoint.program.kind {
        Kind::Command(command) => Output::of_command(&endpoint, command, &message)?,
        Kind::Server(server) => {
            let posting = Output::of_server(&endpoint, server, &message);
            let posted = timeout(endpoint.program.timeout, posting).await;
            posted.map_err(|_| endpoint.down("it did not answer within its `timeout`"))??
        }
    };
    Ok(stream::try_unfold(output, async |mut output| {
        Ok(output.next().await?.map(|item| (item, output)))
    }))
}

impl Output {
    fn of_command(
        endpoint: &Arc<Endpoint>,
        command: &Command,
        message: &Request,
    ) -> Result<Self, Failure> {
        let permit = endpoint.streaming_commands.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Failure::overloaded("the service has too many streams"))?;
        let (groups, service) = (&endpoint.shared.groups, endpoint.service.clone());
        let started = command.stream(groups, service, message.to_json());
        let (stdout, verdict) = started.map_err(|failure| endpoint.for_caller(&failure))?;
        Ok(Self {
            endpoint: endpoint.clone(),
            text: Box::pin(BufReader::new(stdout)),
            verdict: Some(verdict.inspect(move |_| drop(permit)).boxed()),
        })
    }

    async fn of_server(
        endpoint: &Arc<Endpoint>,
        to: &Server,
        message: &Request,
    ) -> Result<Self, Failure> {
        let (shared, trace) = (&endpoint.shared, message.trace_context().cloned());
        let posted = shared.poster.post(to, message.to_json(), trace).await;
        let response = posted.map_err(|failure| endpoint.for_caller(&failure))?;
        if !response.status().is_success() {
            let most_bytes = shared.limits.packet.payload_bytes;
            let reply = server::read(response, most_bytes, endpoint.program.timeout).await;
            let refusal = endpoint.answer(&reply).err();
            return Err(refusal.unwrap_or_else(Failure::internal));
        }
        // Otherwise the body ends when the connection does, as it would if the server crashed.
        let marks_its_end = response.content_length().is_some()
            || response.headers().contains_key(TRANSFER_ENCODING);
        let verdict = marks_its_end.then_some(());
        let verdict = verdict.ok_or_else(|| Failure::new("invalid-answer", UNMARKED_END));
        let body = response.bytes_stream().map_err(io::Error::other);
        Ok(Self {
            endpoint: endpoint.clone(),
            text: Box::pin(StreamReader::new(body)),
            verdict: Some(ready(verdict).boxed()),
        })
    }

    async fn next(&mut self) -> Result<Option<Payload>, Failure> {
        while self.verdict.is_some() {
            let bytes = self.read_line().await?;
            let text = String::from_utf8_lossy(&bytes);
            let line = text.trim_start_matches('\u{feff}');
            let item = line.parse::<Payload>().ok();
            if let Some(failure) = item.as_ref().and_then(Payload::failure) {
                return Err(failure);
            }
            // A last line with no line end counts only if the program has not been cut off in it.
            if let Some(verdict) = self.verdict.take_if(|_| !line.ends_with('\n')) {
                let verdict = verdict.await;
                verdict.map_err(|failure| self.endpoint.for_caller(&failure))?;
            }
            if !line.trim().is_empty() {
                return item.map_or_else(|| self.wrap(line), Ok).map(Some);
            }
        }
        Ok(None)
    }

    /// The next line with its line end, or else the rest of the text.
    async fn read_line(&mut self) -> Result<Vec<u8>, Failure> {
        let (most, mut line) = (self.endpoint.shared.limits.packet.payload_bytes, Vec::new());
        let mut bounded = (&mut self.text).take((most as u64).saturating_add(1));
        if let Err(error) = bounded.read_until(b'\n', &mut line).await {
            self.endpoint.down(&cause(&error));
            return Err(Failure::unavailable("the service's reply was cut off"));
        }
        match line.len() > most {
            true => Err(Failure::too_large(format!(
                "a line is over the limit payload-bytes of {most}"
            ))),
            false => Ok(line),
        }
    }

    /// The item for a line that is not a JSON object.
    fn wrap(&self, line: &str) -> Result<Payload, Failure> {
        if self.endpoint.program.must_give_json {
            let reason = "the service wrote a line that is not a JSON object";
            return Err(Failure::new("invalid-answer", reason));
        }
        let text = line.trim_end_matches(['\r', '\n']);
        Payload::new(&BTreeMap::from([("line", text)]))
    }
}
