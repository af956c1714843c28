//! The keys that name a program, which `[[service]]` and `[[follow]]` share.

use std::time::Duration;

use amorphos_programs::{Command, Kind, Program, Server};
use reqwest::Url;
use reqwest::header::HeaderValue;

use super::section::Section;
use super::value::{Read, Value, boolean, duration, http_url, list, one_of, text};
use crate::paths;

pub(crate) const POST_TIMEOUT: Duration = Duration::from_secs(30);
const URL: &str = "\"http://127.0.0.1:9000/\"";

/// The program of a `[[service]]`.
pub(super) fn read(table: &Section<'_>) -> Option<Program> {
    let kind = match table.has("command") {
        true => command(table).map(Kind::Command),
        false => server(table, ", or command = [\"./answer.sh\"]").map(Kind::Server),
    };
    let (durable, timeout) = (table.get("durable", boolean), timeout(table));
    let output = table.get("output", one_of(&["any", "json"]));
    Some(Program {
        kind: kind?,
        timeout,
        durable: durable.unwrap_or(false),
        must_give_json: output == Some("json"),
    })
}

pub(super) fn timeout(table: &Section<'_>) -> Duration {
    table.get("timeout", duration).unwrap_or(POST_TIMEOUT)
}

/// A `url` and its `token`. The complaint that there is none ends with `alternative`.
pub(super) fn server(table: &Section<'_>, alternative: &str) -> Option<Server> {
    let example = format!("{URL}{alternative}");
    let url = table.require("url", &example, |value| program_url(&text(value)?));
    let authorization = table.get("token", |value| bearer(&text(value)?));
    url.map(|url| Server { url, authorization })
}

pub(crate) fn program_url(text: &str) -> Read<Url> {
    http_url(text, URL, "`token`")
}

pub(crate) fn bearer(token: &str) -> Read<HeaderValue> {
    let header = HeaderValue::try_from(format!("Bearer {token}"));
    let mut header = header.map_err(|_| "it cannot go in a header; use letters and digits")?;
    header.set_sensitive(true);
    Ok(header)
}

fn command(table: &Section<'_>) -> Option<Command> {
    if table.has("url") {
        table.complain(
            "command",
            "it takes the place of `url`; give one of the two",
        );
    }
    if table.has("token") {
        table.complain("token", "only a `url` is sent a token; leave it out");
    }
    table.get("command", |value| {
            let words = list(word)(value)?;
            let Some((program, arguments)) = words.split_first().filter(|it| !it.0.is_empty())
            else {
                return Err("name a program, like [\"./answer.sh\"]".into());
            };
            if arguments.is_empty() && program.contains(' ') && !table.locate(program).exists() {
                return Err("there is no shell to split it; list the program and each argument, like [\"python3\", \"answer.py\"]".into());
            }
            Ok(Command {
                program: paths::tidy(program)?,
                arguments: arguments.to_vec(),
                folder: std::path::absolute(table.locate("."))
                    .map_err(|error| format!("cannot tell which folder this is: {error}"))?,
            })
        })
}

/// One of a command's words, which may be empty.
fn word(value: Value) -> Read<String> {
    match value.as_written() {
        Some(word) if word.contains('\0') => Err("a command cannot hold a NUL character".into()),
        Some(word) => Ok(word.into()),
        None => text(value),
    }
}
