//! A response's head, and where its content ends. However an upstream frames it, its size is
//! bounded.

use super::head::{Buffer, Head};
use super::{Form, status};

/// The longest content that is taken from an upstream.
pub const RESPONSE_BYTES: usize = 512 << 10;
pub const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
/// The longest size line of a chunk, or trailer.
const CHUNK_LINE_BYTES: usize = 1024;

const TOO_LONG: &str = "its response is too long";
const MALFORMED: &str = "its response is neither YAMTP nor HTTP";

pub fn write_response(form: Form, status: u16, content: &str, close: bool) -> Vec<u8> {
    let (version, phrase, content) = (
        form.version(),
        status::phrase(form, status),
        format!("{content}\n"),
    );
    let (connection, length) = (if close { "close" } else { "keep-alive" }, content.len());
    let headers =
        format!("Connection: {connection}\r\nContent-Type: text/json\r\nContent-Length: {length}");
    format!("{version} {status} {phrase}\r\n{headers}\r\n\r\n{content}").into_bytes()
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub content: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    #[default]
    Head,
    Length(usize),
    UntilClosed,
    ChunkSize,
    Chunk(usize),
    Trailers,
    Done,
}

/// Reads one response. A web server may end it in any of HTTP's three ways.
#[derive(Debug, Default)]
pub struct ResponseDecoder {
    buffer: Buffer,
    state: State,
    response: Response,
    keep_alive: bool,
}

impl ResponseDecoder {
    /// Adds bytes, and gives the response once it is whole.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Option<Response>, &'static str> {
        self.buffer.bytes.extend_from_slice(bytes);
        while let Some(next) = self.step()? {
            self.state = next;
            if next == State::Done {
                return Ok(Some(std::mem::take(&mut self.response)));
            }
        }
        Ok(None)
    }

    /// The response, if the end of the connection is what ends it.
    pub fn finish(&mut self) -> Result<Response, &'static str> {
        match self.state {
            State::UntilClosed => Ok(Response {
                status: self.response.status,
                content: std::mem::take(&mut self.buffer.bytes),
            }),
            _ => Err("it closed the connection before its response was whole"),
        }
    }

    /// Whether the connection can carry another request.
    pub fn is_reusable(&self) -> bool {
        self.state == State::Done && self.keep_alive && self.buffer.bytes.trim_ascii().is_empty()
    }

    /// The next state, if there are bytes enough to reach it.
    fn step(&mut self) -> Result<Option<State>, &'static str> {
        let waiting = self.buffer.bytes.len();
        Ok(match self.state {
            State::Head => match self.buffer.head().map_err(|_| MALFORMED)? {
                Some(head) => Some(self.begin(&head).ok_or(MALFORMED)?),
                None => None,
            },
            State::Length(length) | State::Chunk(length)
                if length > RESPONSE_BYTES - self.response.content.len() =>
            {
                return Err(TOO_LONG);
            }
            State::UntilClosed if waiting > RESPONSE_BYTES => return Err(TOO_LONG),
            State::Length(length) | State::Chunk(length) if waiting >= length => {
                self.response.content.extend(self.buffer.take(length));
                Some(if self.state == State::Length(length) {
                    State::Done
                } else {
                    State::ChunkSize
                })
            }
            State::ChunkSize => match self.line()? {
                // The line break after a chunk.
                Some(line) if line.trim_ascii().is_empty() => Some(State::ChunkSize),
                Some(line) => match httparse::parse_chunk_size(&line) {
                    Ok(httparse::Status::Complete((_, 0))) => Some(State::Trailers),
                    Ok(httparse::Status::Complete((_, size))) => {
                        Some(State::Chunk(size.try_into().map_err(|_| TOO_LONG)?))
                    }
                    _ => return Err(MALFORMED),
                },
                None => None,
            },
            State::Trailers => self.line()?.map(|line| match line.trim_ascii() {
                [] => State::Done,
                _ => State::Trailers,
            }),
            _ => None,
        })
    }

    fn line(&mut self) -> Result<Option<Vec<u8>>, &'static str> {
        let bytes = &self.buffer.bytes;
        match bytes
            .iter()
            .take(CHUNK_LINE_BYTES)
            .position(|&byte| byte == b'\n')
        {
            Some(end) => Ok(Some(self.buffer.take(end + 1))),
            None if bytes.len() >= CHUNK_LINE_BYTES => Err(MALFORMED),
            None => Ok(None),
        }
    }

    fn begin(&mut self, head: &Head) -> Option<State> {
        let mut words = head.line.split(' ');
        let version = words
            .next()
            .filter(|word| word.starts_with("YAMTP/") || word.starts_with("HTTP/1."))?;
        self.response.status = words.next()?.parse().ok()?;
        self.keep_alive = version != "HTTP/1.0" && !head.lists("connection", "close");
        Some(match self.response.status {
            100..200 => State::Head,
            204 | 304 => State::Done,
            _ if head.lists("transfer-encoding", "chunked") => State::ChunkSize,
            _ => head
                .content_length()
                .ok()?
                .map_or(State::UntilClosed, State::Length),
        })
    }
}
