//! A value from the file or the environment, and the ways to read one. No complaint quotes a value
//! that may be a password.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use amorphos::HostList;
use toml::de::{DeTable, DeValue};

/// What a reader makes of a value, or what is wrong with it.
pub(crate) type Read<T> = Result<T, String>;

pub(crate) enum Value {
    Text(String),
    Integer(i64),
    Boolean(bool),
    List(Vec<Entry>),
    Table(Vec<Entry>),
    /// A kind that no key takes, by its name.
    Other(&'static str),
    /// An environment variable's text, whose type is whatever its key takes.
    Variable(String),
}

/// A value with its place. In a list the key is empty.
pub(crate) struct Entry {
    pub(super) key: String,
    pub(super) line: usize,
    pub(super) value: Value,
}

pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|b| *b == b'\n').count()
}

pub(super) fn entries(source: &str, table: &DeTable<'_>) -> Vec<Entry> {
    let entries = table.iter().map(|(key, value)| Entry {
        key: key.get_ref().to_string(),
        line: line_at(source, key.span().start),
        value: Value::new(source, value.get_ref()),
    });
    entries.collect()
}

impl Value {
    fn new(source: &str, value: &DeValue<'_>) -> Self {
        match value {
            DeValue::String(text) => Self::Text(text.to_string()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or(Self::Other("a number that large"), Self::Integer),
            DeValue::Boolean(truth) => Self::Boolean(*truth),
            DeValue::Float(_) => Self::Other("a fraction"),
            DeValue::Datetime(_) => Self::Other("a date or time"),
            DeValue::Table(table) => Self::Table(entries(source, table)),
            DeValue::Array(items) => {
                let items = items.iter().map(|item| Entry {
                    key: String::new(),
                    line: line_at(source, item.span().start),
                    value: Self::new(source, item.get_ref()),
                });
                Self::List(items.collect())
            }
        }
    }

    /// A variable that is written as a TOML array or inline table.
    fn written(text: &str) -> Read<Self> {
        let value = DeValue::parse(text.trim()).map_err(|error| error.message().to_owned())?;
        Ok(Self::new(text.trim(), value.get_ref()))
    }

    /// Does not quote the value, which may be a password.
    pub(super) fn expected<T>(&self, wanted: &str) -> Read<T> {
        let found = match self {
            Self::Text(_) => "text in quotes",
            Self::Integer(_) => "a number",
            Self::Boolean(_) => "true or false",
            Self::List(_) => "a list",
            Self::Table(_) => "a table",
            Self::Other(kind) => kind,
            Self::Variable(_) => return Err(format!("expected {wanted}")),
        };
        Err(format!("expected {wanted}, not {found}"))
    }
}

pub(crate) fn text(value: &Value) -> Read<String> {
    match value {
        Value::Text(text) | Value::Variable(text) if text.trim().is_empty() => {
            Err("it is empty; give a value, or leave it out".into())
        }
        Value::Text(text) | Value::Variable(text) => Ok(text.clone()),
        other => other.expected("text in quotes"),
    }
}

pub(crate) fn parsed<T: FromStr<Err: Display>>(value: &Value) -> Read<T> {
    let text = text(value)?;
    text.trim().parse().map_err(|error| format!("{error}"))
}

pub(crate) fn boolean(value: &Value) -> Read<bool> {
    match value {
        Value::Boolean(truth) => Ok(*truth),
        Value::Variable(text) if ["true", "1"].contains(&&*text.to_lowercase()) => Ok(true),
        Value::Variable(text) if ["false", "0"].contains(&&*text.to_lowercase()) => Ok(false),
        other => other.expected("true or false"),
    }
}

pub(crate) fn count(value: &Value) -> Read<usize> {
    let number = match value {
        Value::Integer(number) => usize::try_from(*number).ok(),
        Value::Text(text) | Value::Variable(text) => text.trim().parse().ok(),
        other => return other.expected("a whole number"),
    };
    let positive = number.filter(|number| *number > 0);
    positive.ok_or_else(|| "expected a whole number above 0".into())
}

pub(crate) fn size(value: &Value) -> Read<usize> {
    const UNITS: [(&str, usize); 8] = [
        ("", 1),
        ("b", 1),
        ("kb", 1000),
        ("mb", 1_000_000),
        ("gb", 1_000_000_000),
        ("kib", 1 << 10),
        ("mib", 1 << 20),
        ("gib", 1 << 30),
    ];
    let (Value::Text(text) | Value::Variable(text)) = value else {
        return count(value);
    };
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = text.trim()[number.len()..].to_lowercase();
    let bytes = UNITS.iter().find(|(name, _)| *name == unit);
    let bytes = bytes.and_then(|(_, unit)| unit.checked_mul(number.trim().parse().ok()?));
    bytes.filter(|bytes| *bytes > 0).ok_or_else(|| {
        format!("{text:?} is not a size; write a whole number above 0, of bytes or with a unit, like \"512 KiB\"")
    })
}

pub(crate) fn duration(value: &Value) -> Read<Duration> {
    let (Value::Text(text) | Value::Variable(text)) = value else {
        return value.expected("a time with its unit, like \"10s\"");
    };
    match crate::duration::parse(text)? {
        Duration::ZERO => Err("it must be more than 0".into()),
        time => Ok(time),
    }
}

/// Text exactly as written, or a list of numbers for bytes that are not text.
pub(crate) fn bytes(value: &Value) -> Read<Vec<u8>> {
    let byte = |entry: &Entry| match entry.value {
        Value::Integer(number) => u8::try_from(number).ok(),
        _ => None,
    };
    match value {
        Value::Variable(text) => match Value::written(text) {
            Ok(list @ Value::List(_)) => bytes(&list),
            _ => Ok(text.clone().into_bytes()),
        },
        Value::Text(text) => Ok(text.clone().into_bytes()),
        Value::List(items) => {
            let all: Option<_> = items.iter().map(byte).collect();
            all.ok_or_else(|| "each item must be a number from 0 to 255".into())
        }
        other => other.expected("text in quotes, or a list of bytes"),
    }
}

pub(crate) fn address(value: &Value) -> Read<SocketAddr> {
    const WANTED: &str = "an IP address and port, like \"127.0.0.1:8443\" or \"[::]:443\"";
    let (Value::Text(text) | Value::Variable(text)) = value else {
        return value.expected(WANTED);
    };
    let address = match text.trim().strip_prefix("localhost:") {
        Some(port) => port
            .parse()
            .ok()
            .map(|port| (Ipv4Addr::LOCALHOST, port).into()),
        None => text.trim().parse().ok(),
    };
    address.ok_or_else(|| format!("{text:?} is not {WANTED}"))
}

pub(crate) fn one_of(choices: &'static [&'static str]) -> impl Fn(&Value) -> Read<&'static str> {
    move |value| {
        let text = text(value)?;
        let found = choices.iter().find(|c| c.eq_ignore_ascii_case(text.trim()));
        found.copied().ok_or_else(|| {
            let hint = match closest(&text, choices.iter().copied()) {
                Some(choice) => format!("did you mean {choice:?}?"),
                None => format!("choose from {}", choices.join(", ")),
            };
            format!("there is no {text:?}; {hint}")
        })
    }
}

/// One value stands for a list of one, and a variable may part its items with commas.
pub(crate) fn list<T>(item: impl Fn(&Value) -> Read<T>) -> impl Fn(&Value) -> Read<Vec<T>> {
    move |value| {
        let each = |value: &Value| match value {
            Value::List(items) => items.iter().map(|entry| item(&entry.value)).collect(),
            single => Ok(vec![item(single)?]),
        };
        let Value::Variable(text) = value else {
            return each(value);
        };
        // An IPv6 address starts with a bracket too.
        if text.trim_start().starts_with('[')
            && let Ok(written) = Value::written(text)
        {
            return each(&written);
        }
        let parts = text
            .split(',')
            .map(str::trim)
            .filter(|part| !part.is_empty());
        parts
            .map(|part| item(&Value::Variable(part.into())))
            .collect()
    }
}

/// A table whose keys are the user's.
pub(crate) fn map<K: FromStr<Err: Display>, T>(
    item: impl Fn(&Value) -> Read<T>,
) -> impl Fn(&Value) -> Read<Vec<(K, T)>> {
    move |value| {
        let pair = |Entry { key, value, .. }: &Entry| {
            if matches!(value, Value::Table(_)) {
                return Err(format!("put the name that starts with {key:?} in quotes"));
            }
            let name = key.parse().map_err(|error| format!("{error}"))?;
            let read = item(value).map_err(|problem| format!("{key:?}: {problem}"))?;
            Ok((name, read))
        };
        let each = |value: &Value| match value {
            Value::Table(entries) => entries.iter().map(pair).collect(),
            other => other.expected("a table, like { \"name\" = \"value\" }"),
        };
        match value {
            Value::Variable(text) => {
                Value::written(text).map_or_else(|_| each(value), |v| each(&v))
            }
            _ => each(value),
        }
    }
}

pub(crate) fn hosts(value: &Value) -> Read<HostList> {
    HostList::new(list(parsed::<String>)(value)?).map_err(|error| error.to_string())
}

/// The choice that `word` is probably a slip for.
pub(super) fn closest<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace('_', "-");
    let word = plain(word);
    choices
        .map(|choice| (strsim::osa_distance(&word, &plain(choice)), choice))
        .filter(|(distance, choice)| *distance <= choice.len().div_ceil(3).min(3))
        .min()
        .map(|(_, choice)| choice)
}
