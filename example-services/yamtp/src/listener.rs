//! A native client's connection. Each request becomes a call to the service at `home`, and they are
//! answered one at a time, in order.

use std::time::Duration;

use amorphos::{Call, Error, ErrorKind};
use amorphos_bridge::{ClientContext, Reader, Stream};
use tokio::time::{Instant, timeout_at};

use crate::codec::{self, Envelope, Event, Form, Frame, Refusal, RequestDecoder, RequestTimer};
use crate::exact::ExactOutcome;
use crate::json::Json;
use crate::service::action;

/// Once the responses to an array pass this, the rest of it is refused.
const BATCH_BYTES: usize = 512 << 10;

/// For a client past the limit `connections`.
pub(crate) fn refusal(form: Form) -> Vec<u8> {
    let (status, content) =
        Envelope::default().respond(Err(Refusal::new(503, "the limit connections is reached")));
    codec::write_response(form, status, &content, true)
}

pub(crate) async fn converse(stream: Stream, context: ClientContext, head_timeout: Duration) {
    let (mut reader, mut writer) = stream.split();
    let mut decoder = RequestDecoder::new(context.host().name().clone(), context.local_addr().ip());
    while let Ok(Some(event)) = context
        .wait(read(&mut reader, &mut decoder, head_timeout))
        .await
    {
        let (response, close) = match event {
            Event::Continue => (codec::CONTINUE.to_vec(), false),
            Event::Request {
                form, frame: Ok(_), ..
            } if !context.admit() => (refusal(form), true),
            Event::Request { form, close, frame } => {
                let (status, content) = match frame {
                    Ok(frame) => answer(&context, frame).await,
                    Err(refusal) => Envelope::default().respond(Err(refusal)),
                };
                context.waive_login();
                context.touch();
                let close = close || context.is_draining();
                (codec::write_response(form, status, &content, close), close)
            }
        };
        if writer.send(response).await.is_err() {
            return;
        }
        if close {
            break;
        }
    }
    writer.close(reader).await;
}

async fn read(
    reader: &mut Reader,
    decoder: &mut RequestDecoder,
    head_timeout: Duration,
) -> Option<Event> {
    let mut timer = RequestTimer::new(head_timeout, Instant::now().into_std());
    loop {
        if let Some(event) = decoder.next_event() {
            return Some(event);
        }
        let Some(deadline) = timer.deadline(decoder.phase(), Instant::now().into_std()) else {
            decoder.push(reader.chunk().await?);
            continue;
        };
        match timeout_at(deadline.into(), reader.chunk()).await {
            Ok(Some(bytes)) => decoder.push(bytes),
            Ok(None) | Err(_) => return decoder.give_up(),
        }
    }
}

async fn answer(context: &ClientContext, frame: Frame) -> (u16, String) {
    let Frame {
        method,
        page,
        content,
    } = frame;
    // Every call is made ready first, since text takes far less memory than parsed JSON.
    let prepare = |method, request| {
        let (envelope, request) = codec::read_request(method, &page, request);
        let to = action(method).at(context.home());
        (
            envelope,
            request.map(|request| context.host().call(to, &request)),
        )
    };
    let Json::Array(requests) = content else {
        let (envelope, call) = prepare(method, content);
        return envelope.respond(complete(call).await);
    };
    // An array is for requests whose headers differ, and the method is one of those.
    let prepare = |request| prepare(codec::stated_method(&request).unwrap_or(method), request);
    let mut responses = Vec::new();
    for (envelope, call) in requests.into_iter().map(prepare).collect::<Vec<_>>() {
        let outcome = match responses.iter().map(String::len).sum() {
            ..=BATCH_BYTES => complete(call).await,
            _ => Err(Refusal::new(
                413,
                format!("not run: the responses before it are over {BATCH_BYTES} bytes"),
            )),
        };
        responses.push(envelope.respond(outcome).1);
    }
    (200, format!("[{}]", responses.join(",")))
}

async fn complete(call: Result<Call<ExactOutcome>, Refusal>) -> Result<ExactOutcome, Refusal> {
    call?.await.map_err(|error| explain(&error))
}

fn explain(error: &Error) -> Refusal {
    match (error.failure(), error.kind()) {
        (Some(failure), _) => Refusal::new(codec::status_of(failure.code()), failure.reason()),
        (_, ErrorKind::TooLarge) => Refusal::new(413, error.to_string()),
        (_, kind) => {
            // The details would show a client our network.
            tracing::warn!(%error, "a YAMTP client's request failed");
            Refusal::new(
                503,
                format!("the service cannot be reached: {}", kind.as_str()),
            )
        }
    }
}
