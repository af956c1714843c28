//! A request's head, and where its content ends. The connection goes on only if the next request's
//! start is certain.

use std::net::IpAddr;

use amorphos::HostName;

use super::content::essence;
use super::head::{Buffer, Head};
use super::{Form, Refusal, envelope};
use crate::Method;
use crate::exact::ExactRequest;
use crate::json::Json;

/// The longest content of a request.
pub const CONTENT_BYTES: usize = 256 << 10;
const MOST_PER_BATCH: usize = 32;

/// A request whose head is in order and whose content is JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub method: Method,
    pub page: String,
    /// One envelope, or an array of 1 to 32.
    pub content: Json,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The client waits for [`CONTINUE`](super::CONTINUE) before it sends the content.
    Continue,
    /// With `close`, this is the last event.
    Request {
        form: Form,
        close: bool,
        frame: Result<Frame, Refusal>,
    },
}

/// What the decoder waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Idle,
    Head,
    Content,
    /// The JSON is unfinished, and the next bytes tell whether `Content-Length` cut it.
    Surplus,
}

#[derive(Debug)]
enum State {
    Head,
    /// The content of a refused head is read too, so that the connection can go on.
    Content {
        form: Form,
        close: bool,
        length: usize,
        target: Result<(Method, String), Refusal>,
    },
    Surplus {
        form: Form,
        close: bool,
        refusal: Refusal,
    },
    Closed,
}

/// Cuts a client's bytes into requests. How they are split makes no difference.
#[derive(Debug)]
pub struct RequestDecoder {
    name: HostName,
    address: IpAddr,
    buffer: Buffer,
    state: State,
}

impl RequestDecoder {
    /// For a server that `Host` may call by `name` or by `address`.
    pub fn new(name: HostName, address: IpAddr) -> Self {
        Self {
            name,
            address: address.to_canonical(),
            buffer: Buffer::default(),
            state: State::Head,
        }
    }

    /// Adds bytes. Take all events before adding more, to keep memory bounded.
    pub fn push(&mut self, bytes: &[u8]) {
        if !matches!(self.state, State::Closed) {
            self.buffer.bytes.extend_from_slice(bytes);
        }
    }

    pub fn phase(&self) -> Phase {
        match self.state {
            State::Head if !self.buffer.bytes.is_empty() => Phase::Head,
            State::Head | State::Closed => Phase::Idle,
            State::Content { .. } => Phase::Content,
            State::Surplus { .. } => Phase::Surplus,
        }
    }

    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let waiting = self.buffer.bytes.len();
            match std::mem::replace(&mut self.state, State::Head) {
                State::Head => match self.buffer.head() {
                    Ok(head) => {
                        if let Some(event) = self.begin(&head?) {
                            return Some(event);
                        }
                    }
                    Err(refusal) => {
                        return self.end(form_of(&self.buffer.first_line()), true, Err(refusal));
                    }
                },
                State::Content {
                    form,
                    close,
                    length,
                    target,
                } if waiting >= length => {
                    let content = Json::parse(&self.buffer.take(length));
                    let frame = match (target, content) {
                        (Err(refusal), _) => Err(refusal),
                        (Ok((method, page)), Ok(content)) => {
                            check_batch(&content).map(|()| Frame {
                                method,
                                page,
                                content,
                            })
                        }
                        (Ok(_), Err(error)) => {
                            let refusal =
                                Refusal::new(400, format!("the content is not JSON: {error}"));
                            if error.is_eof() {
                                self.state = State::Surplus {
                                    form,
                                    close,
                                    refusal,
                                };
                                continue;
                            }
                            Err(refusal)
                        }
                    };
                    return self.end(form, close, frame);
                }
                State::Surplus {
                    form,
                    close,
                    refusal,
                } if goes_on(&self.buffer.bytes).is_some() => {
                    if goes_on(&self.buffer.bytes) == Some(false) {
                        return self.end(form, close, Err(refusal));
                    }
                    let long = Refusal::new(422, "the content is longer than Content-Length");
                    return self.end(form, true, Err(long));
                }
                unchanged => {
                    self.state = unchanged;
                    return None;
                }
            }
        }
    }

    /// What to say when no more bytes come, or not in time.
    pub fn give_up(&mut self) -> Option<Event> {
        let (form, close, refusal) = match std::mem::replace(&mut self.state, State::Closed) {
            State::Head if !self.buffer.bytes.is_empty() => (
                form_of(&self.buffer.first_line()),
                true,
                Refusal::new(408, "the head was not finished in time"),
            ),
            State::Head | State::Closed => return None,
            State::Content { form, target, .. } => {
                let short = || Refusal::new(422, "the content is shorter than Content-Length");
                (form, true, target.err().unwrap_or_else(short))
            }
            State::Surplus {
                form,
                close,
                refusal,
            } => (form, close, refusal),
        };
        self.end(form, close, Err(refusal))
    }

    fn end(&mut self, form: Form, close: bool, frame: Result<Frame, Refusal>) -> Option<Event> {
        self.state = if close { State::Closed } else { State::Head };
        Some(Event::Request { form, close, frame })
    }

    fn begin(&mut self, head: &Head) -> Option<Event> {
        let (form, target) = (form_of(&head.line), self.target(head));
        let length = match length(head) {
            Ok(length) => length,
            Err(refusal) => return self.end(form, true, Err(target.err().unwrap_or(refusal))),
        };
        self.state = State::Content {
            form,
            close: head.lists("connection", "close"),
            length,
            target,
        };
        (form == Form::Http && head.lists("expect", "100-continue")).then_some(Event::Continue)
    }

    fn target(&self, head: &Head) -> Result<(Method, String), Refusal> {
        let (word, page, version) = match head.line.split(' ').collect::<Vec<_>>()[..] {
            [word, page, version] => (word, page, version),
            [page, version] if page.starts_with('/') => ("", page, version),
            _ => ("", "", ""),
        };
        if !version.starts_with("YAMTP/") && !version.starts_with("HTTP/") {
            return Err(Refusal::new(
                400,
                "the first line is not METHOD /page YAMTP/0.0.03",
            ));
        }
        let form = form_of(&head.line);
        if version != form.version() {
            return Err(Refusal::new(
                505,
                format!("only {} is spoken here", form.version()),
            ));
        }
        let method = match form {
            Form::Yamtp => Some(word),
            Form::Http if word == "POST" => head.one("yamtp-method")?,
            Form::Http => None,
        };
        let method = method.and_then(Method::named).ok_or_else(|| {
            Refusal::new(405, "the method must be GET, POST, PUT, UPDATE or DELETE; over HTTP, POST with it in YAMTP-Method")
        })?;
        envelope::check_page(page)?;
        let host = head
            .one("host")?
            .and_then(|host| host.parse::<HostName>().ok());
        if !host
            .is_some_and(|host| host.host() == self.name.host() || host.ip() == Some(self.address))
        {
            return Err(Refusal::new(
                400,
                format!("Host must be {}", self.name.host()),
            ));
        }
        if head.one("content-type")?.and_then(essence).as_deref() != Some("text/json") {
            return Err(Refusal::new(415, "Content-Type must be text/json"));
        }
        Ok((method, page.to_owned()))
    }
}

/// Whether the bytes after unfinished JSON are more of it, once that can be told. One line break
/// does not tell, since JSON may be laid out on several lines.
fn goes_on(surplus: &[u8]) -> Option<bool> {
    match surplus {
        [] | [b'\r'] => None,
        [b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..] => {
            Some(!matches!(rest.first()?, b'\r' | b'\n' | b'A'..=b'Z'))
        }
        _ => Some(true),
    }
}

fn form_of(line: &str) -> Form {
    match line.rsplit(' ').next() {
        Some(version) if version.starts_with("HTTP/") => Form::Http,
        _ => Form::Yamtp,
    }
}

fn length(head: &Head) -> Result<usize, Refusal> {
    match (head.content_length()?, head.one("transfer-encoding")?) {
        (Some(length), None) => check_length(length),
        _ => Err(Refusal::new(
            411,
            "Content-Length is needed, and Transfer-Encoding is not taken",
        )),
    }
}

fn check_length(length: usize) -> Result<usize, Refusal> {
    match length {
        ..=CONTENT_BYTES => Ok(length),
        _ => Err(Refusal::new(
            413,
            format!("the content is over the limit of {CONTENT_BYTES} bytes"),
        )),
    }
}

fn check_batch(content: &Json) -> Result<(), Refusal> {
    let Json::Array(requests) = content else {
        return Ok(());
    };
    match requests.len() {
        0 => Err(Refusal::new(400, "the array has no request")),
        1..=MOST_PER_BATCH => Ok(()),
        _ => Err(Refusal::new(
            413,
            format!("an array has at most {MOST_PER_BATCH} requests"),
        )),
    }
}

/// A request for `server`. Only the page, which is checked, goes outside the JSON.
pub fn write_request(
    form: Form,
    server: &HostName,
    method: Method,
    request: &ExactRequest,
) -> Result<Vec<u8>, Refusal> {
    envelope::check_request(request)?;
    let content = envelope::write(method, request).to_string();
    let (method, page, version, length) = (
        method.as_str(),
        &request.page,
        form.version(),
        content.len(),
    );
    let (start, end) = match form {
        Form::Yamtp => (format!("{method} {page} {version}"), "\r\n\r\n"),
        Form::Http => (
            format!("POST {page} {version}\r\nYAMTP-Method: {method}"),
            "",
        ),
    };
    let headers = format!(
        "Host: {server}\r\nConnection: keep-alive\r\nContent-Type: text/json\r\nContent-Length: {length}"
    );
    Ok(format!("{start}\r\n{headers}\r\n\r\n{content}{end}").into_bytes())
}
