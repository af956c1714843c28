//! Exon's lines, in both directions, without I/O. Exon has no escapes, so a value that would be
//! read as anything else is refused.

use amorphos::Failure;
use amorphos_bridge::{BadLine, Lines};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::service::document::ANONYMOUS;
use crate::service::id::{id, number};
use crate::service::{Data, Document, Login, Status};

/// The longest command, without its line ending.
pub const LINE_BYTES: usize = 64 << 10;
/// The longest reply that is taken from an upstream.
pub const REPLY_BYTES: usize = 448 << 10;
const DATE_BYTES: usize = "2015-12-29 00:12:04".len();

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    Id(u64),
    Add { name: String, comments: String },
    Comment { id: u64, comments: String },
    Auth(Login),
    Del(u64),
}

impl Command {
    /// Its texts, each with its name in the service.
    pub(crate) fn texts(&self) -> Vec<(&'static str, &str)> {
        match self {
            Self::Add { name, comments } => vec![("name", name), ("comments", comments)],
            Self::Comment { comments, .. } => vec![("comments", comments)],
            Self::Auth(login) => vec![("username", &login.username), ("password", &login.password)],
            Self::Id(_) | Self::Del(_) => Vec::new(),
        }
    }
}

/// What a client's line is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Command(Command),
    Quit,
    Blank,
    Malformed,
}

/// Cuts a client's bytes into lines for [`read_input`].
pub fn lines() -> Lines {
    Lines::new(LINE_BYTES)
}

pub fn read_input(line: Result<String, BadLine>) -> Input {
    match line.as_deref().map(str::trim_ascii) {
        Ok("") => Input::Blank,
        Ok("quit") => Input::Quit,
        Ok(line) => read_command(line).map_or(Input::Malformed, Input::Command),
        Err(_) => Input::Malformed,
    }
}

fn read_command(line: &str) -> Option<Command> {
    let (word, rest) = line.split_once(' ')?;
    let rest = rest.trim_ascii_start();
    Some(match word {
        "id" => Command::Id(lone_id(rest)?),
        "del" => Command::Del(lone_id(rest)?),
        "add" => {
            let [name, comments] = values(rest, ["name", "comments"])?;
            Command::Add {
                name: name.into(),
                comments: comments.into(),
            }
        }
        "comment" => {
            let [id, comments] = values(rest, ["id", "comments"])?;
            Command::Comment {
                id: number(id)?,
                comments: comments.into(),
            }
        }
        "auth" => {
            let [username, password] = values(rest, ["username", "passwd"])
                .or_else(|| values(rest, ["username", "password"]))?;
            Command::Auth(Login::new(username, password))
        }
        _ => return None,
    })
}

/// `1`, `"1"` or `id="1"`.
fn lone_id(text: &str) -> Option<u64> {
    let quoted = || {
        text.strip_prefix("id=")
            .unwrap_or(text)
            .strip_prefix('"')?
            .strip_suffix('"')
    };
    number(quoted().unwrap_or(text))
}

/// The values of exactly these keys, which may come in any order.
fn values<'a, const N: usize>(mut text: &'a str, keys: [&str; N]) -> Option<[&'a str; N]> {
    let mut found = [None; N];
    loop {
        let (key, rest) = split_key(text)?;
        let end = value_end(rest);
        let value = match end {
            Some(end) => &rest[..end],
            None => rest.strip_suffix('"')?,
        };
        if found[keys.iter().position(|known| *known == key)?]
            .replace(value)
            .is_some()
        {
            return None;
        }
        match end {
            Some(end) => text = &rest[end + "\"::".len()..],
            None => {
                return found
                    .into_iter()
                    .collect::<Option<Vec<_>>>()?
                    .try_into()
                    .ok();
            }
        }
    }
}

/// Splits `key="rest`.
fn split_key(text: &str) -> Option<(&str, &str)> {
    let length = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '-')?;
    let rest = text[length..].strip_prefix("=\"")?;
    (length > 0).then_some((&text[..length], rest))
}

/// Where the first `"::key="` starts.
fn value_end(text: &str) -> Option<usize> {
    let mut separators = text.match_indices("\"::");
    let (at, _) =
        separators.find(|(at, separator)| split_key(&text[at + separator.len()..]).is_some())?;
    Some(at)
}

/// The command's line, with its LF. It fails if the line would be read as anything else.
pub fn write_command(command: &Command) -> Result<String, Failure> {
    write_command_with(command, "passwd")
}

/// The same, with a login's password under `password_key`.
pub(crate) fn write_command_with(command: &Command, password_key: &str) -> Result<String, Failure> {
    let line = match command {
        Command::Id(id) => format!("id {id}"),
        Command::Del(id) => format!("del {id}"),
        Command::Add { name, comments } => {
            format!(
                "add name={}::comments={}",
                quote("name", name)?,
                quote("comments", comments)?
            )
        }
        Command::Comment { id, comments } => format!(
            "comment id=\"{id}\"::comments={}",
            quote("comments", comments)?
        ),
        Command::Auth(Login { username, password }) => {
            format!(
                "auth username={}::{password_key}={}",
                quote("username", username)?,
                quote("password", password)?
            )
        }
    };
    if line.len() > LINE_BYTES {
        return Err(Failure::invalid_payload(format!(
            "as an Exon line the request has {} bytes, over the limit of {LINE_BYTES}",
            line.len()
        )));
    }
    Ok(line + "\n")
}

fn quote(field: &str, value: &str) -> Result<String, Failure> {
    // The closing quote is included, since it may complete a separator.
    let quoted = format!("\"{value}\"");
    let problem = if value.contains(['\n', '\r', '\0']) {
        "a line break or NUL"
    } else if value_end(&quoted[1..]).is_some() {
        "a quote followed by ::key=\""
    } else {
        return Ok(quoted);
    };
    Err(Failure::invalid_payload(format!(
        "{field} has {problem}, which Exon cannot carry"
    )))
}

/// The reply's line, with its LF. A session's token stays with the listener.
pub fn write_reply(document: &Document) -> Vec<u8> {
    let document = Document {
        session: None,
        ..document.clone()
    };
    let mut line = serde_json::to_vec(&document).expect("strings and numbers encode as JSON");
    line.push(b'\n');
    line
}

/// Reads an upstream's reply to `command`, in either form, and gives `data` the type that it has
/// in the first.
pub fn read_reply(command: &Command, line: &str) -> Option<Document> {
    #[derive(Deserialize)]
    struct Reply {
        status: Status,
        message: String,
        #[serde(default)]
        data: Value,
        #[serde(default)]
        info: Value,
    }
    let Reply {
        status,
        message,
        data,
        info,
    } = serde_json::from_str(line).ok()?;
    let author = [
        &data["author"],
        &info["author"],
        &data["username"],
        &info["username"],
    ];
    let author = author
        .into_iter()
        .find_map(Value::as_str)
        .unwrap_or(ANONYMOUS)
        .to_owned();
    let mut value = if data.is_null() { info } else { data };
    if let Some(item) = value.as_object_mut() {
        item.insert("author".into(), author.into());
        // The later revision of the original server gives microseconds.
        if let Some(Value::String(date)) = item.get_mut("date") {
            date.truncate(
                date.find('.')
                    .filter(|&at| at == DATE_BYTES)
                    .unwrap_or(date.len()),
            );
        }
    }
    let named_id = || id(value.get("id").unwrap_or(&value)).ok();
    let data = match (command, status, &value) {
        (Command::Id(_), Status::Success, _) => Data::Item(serde_json::from_value(value).ok()?),
        // The original server describes the missing item, with empty fields.
        (Command::Id(_), _, Value::Object(_)) => Data::Text(String::new()),
        (Command::Auth(login), Status::Success, _) => {
            Data::Text(value.as_str().unwrap_or(&login.username).into())
        }
        (Command::Auth(_), _, Value::Object(_)) => {
            (value["username"].as_str()).map_or(Data::Nothing, |name| Data::Text(name.into()))
        }
        (_, Status::Success, _) => Data::Id(named_id()?),
        (Command::Comment { .. }, _, _) if named_id().is_some() => Data::Id(named_id()?),
        (_, _, Value::String(text)) => Data::Text(text.clone()),
        _ => named_id().map_or(Data::Nothing, |id| Data::Text(id.to_string())),
    };
    Some(Document::new(status, message, data))
}
