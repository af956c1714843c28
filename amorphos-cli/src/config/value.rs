//! A value from the file or the environment, and the ways to read one. No complaint quotes a value
//! that may be a password.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use amorphos::HostList;
use reqwest::Url;
use toml::de::DeValue;

/// What a reader makes of a value, or what is wrong with it.
pub(crate) type Read<T> = Result<T, String>;

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Toml(&'a DeValue<'a>),
    /// An environment variable's text, whose type is whatever its key takes.
    Variable(&'a str),
}

impl<'a> Value<'a> {
    /// Its text. A variable often comes from a file, whose line end is no part of it.
    fn as_str(self) -> Option<&'a str> {
        match self {
            Self::Toml(value) => value.as_str(),
            Self::Variable(text) => Some(text.trim_end_matches(['\r', '\n'])),
        }
    }

    pub(super) fn as_written(self) -> Option<&'a str> {
        match self {
            Self::Toml(value) => value.as_str(),
            Self::Variable(text) => Some(text),
        }
    }

    /// A text that stays the same when only spaces, quotes or comments change.
    pub(super) fn meaning(self) -> String {
        let of = |value| Value::Toml(value).meaning();
        match self {
            Self::Toml(DeValue::Array(items)) => {
                String::from_iter(items.iter().map(|item| of(item.get_ref()) + ","))
            }
            Self::Toml(DeValue::Table(table)) => {
                let pairs = table
                    .iter()
                    .map(|(key, value)| (key.get_ref(), of(value.get_ref())));
                format!("{:?}", Vec::from_iter(pairs))
            }
            Self::Toml(plain) => format!("{plain:?}"),
            Self::Variable(text) => text.into(),
        }
    }

    /// A variable that is written as a TOML array or inline table.
    fn inline(self) -> Option<DeValue<'a>> {
        let Self::Variable(text) = self else {
            return None;
        };
        let value = DeValue::parse(text.trim()).ok()?.into_inner();
        (value.is_array() || value.is_table()).then_some(value)
    }

    /// Does not quote the value, which may be a password.
    fn expected<T>(self, wanted: &str) -> Read<T> {
        let Self::Toml(value) = self else {
            return Err(format!("expected {wanted}"));
        };
        let found = match value {
            DeValue::String(_) => "text in quotes",
            DeValue::Integer(_) if integer(value).is_none() => "a number that large",
            DeValue::Integer(_) => "a number",
            DeValue::Float(_) => "a fraction",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date or time",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        Err(format!("expected {wanted}, not {found}"))
    }
}

fn integer(value: &DeValue) -> Option<i64> {
    let number = value.as_integer()?;
    i64::from_str_radix(number.as_str(), number.radix()).ok()
}

pub(crate) fn text(value: Value) -> Read<String> {
    match value.as_str() {
        Some(text) if text.trim().is_empty() => {
            Err("it is empty; give a value, or leave it out".into())
        }
        Some(text) => Ok(text.into()),
        None => value.expected("text in quotes"),
    }
}

pub(crate) fn parsed<T: FromStr<Err: Display>>(value: Value) -> Read<T> {
    let text = text(value)?;
    text.trim().parse().map_err(|error| format!("{error}"))
}

pub(crate) fn identifier(value: Value) -> Read<String> {
    Ok(parsed::<amorphos_core::Identifier>(value)?.to_string())
}

pub(crate) fn boolean(value: Value) -> Read<bool> {
    match value {
        Value::Toml(DeValue::Boolean(truth)) => Ok(*truth),
        Value::Variable(text) if ["true", "1"].contains(&&*text.trim().to_lowercase()) => Ok(true),
        Value::Variable(text) if ["false", "0"].contains(&&*text.trim().to_lowercase()) => {
            Ok(false)
        }
        other => other.expected("true or false"),
    }
}

pub(crate) fn count(value: Value) -> Read<usize> {
    let number = match (value.as_str(), value) {
        (Some(text), _) => text.trim().parse().ok(),
        (_, Value::Toml(toml)) if integer(toml).is_some() => {
            integer(toml).and_then(|number| usize::try_from(number).ok())
        }
        _ => return value.expected("a whole number"),
    };
    let positive = number.filter(|number| *number > 0);
    positive.ok_or_else(|| "expected a whole number above 0".into())
}

pub(crate) fn amount(value: Value) -> Read<u32> {
    u32::try_from(count(value)?).map_err(|_| format!("it must be at most {}", u32::MAX))
}

pub(crate) fn size(value: Value) -> Read<usize> {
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
    let Some(text) = value.as_str() else {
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

pub(crate) fn duration(value: Value) -> Read<Duration> {
    let Some(text) = value.as_str() else {
        return value.expected("a time with its unit, like \"10s\"");
    };
    match crate::duration::parse(text)? {
        Duration::ZERO => Err("it must be more than 0".into()),
        time => Ok(time),
    }
}

/// Text exactly as written, or a list of numbers for bytes that are not text.
pub(crate) fn bytes(value: Value) -> Read<Vec<u8>> {
    let inline = value.inline().filter(DeValue::is_array);
    match (
        inline.as_ref().map_or(value, Value::Toml),
        value.as_written(),
    ) {
        (Value::Toml(DeValue::Array(items)), _) => {
            let each = items
                .iter()
                .map(|item| u8::try_from(integer(item.get_ref())?).ok());
            let all: Option<_> = each.collect();
            all.ok_or_else(|| "each item must be a number from 0 to 255".into())
        }
        (_, Some(text)) => Ok(text.into()),
        _ => value.expected("text in quotes, or a list of bytes"),
    }
}

pub(crate) fn address(value: Value) -> Read<SocketAddr> {
    const WANTED: &str = "an IP address and port, like \"127.0.0.1:8443\" or \"[::]:443\"";
    let Some(text) = value.as_str() else {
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

/// `instead` names the setting that takes the place of a user name and password in the address.
pub(crate) fn http_url(text: &str, example: &str, instead: &str) -> Read<Url> {
    match Url::parse(text) {
        Ok(url) if url.authority().contains('@') => {
            Err(format!("it cannot hold a user name; use {instead}"))
        }
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err(format!("expected an HTTP or HTTPS address, like {example}")),
    }
}

pub(crate) fn one_of(choices: &'static [&'static str]) -> impl Fn(Value) -> Read<&'static str> {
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
pub(crate) fn list<T>(item: impl Fn(Value) -> Read<T>) -> impl Fn(Value) -> Read<Vec<T>> {
    move |value| {
        let inline = value.inline().filter(DeValue::is_array);
        match inline.as_ref().map_or(value, Value::Toml) {
            Value::Toml(DeValue::Array(items)) => {
                let items = items.iter().map(|one| Value::Toml(one.get_ref()));
                items.map(&item).collect()
            }
            Value::Variable(text) => {
                let parts = text.split(',').map(str::trim);
                let parts = parts.filter(|part| !part.is_empty());
                parts.map(Value::Variable).map(&item).collect()
            }
            single => Ok(vec![item(single)?]),
        }
    }
}

/// A table whose keys are the user's.
pub(crate) fn map<K: FromStr<Err: Display>, T>(
    item: impl Fn(Value) -> Read<T>,
) -> impl Fn(Value) -> Read<Vec<(K, T)>> {
    move |value| {
        let inline = value.inline();
        let value = inline.as_ref().map_or(value, Value::Toml);
        let Value::Toml(DeValue::Table(table)) = value else {
            return value.expected("a table, like { \"name\" = \"value\" }");
        };
        let pairs = table.iter().map(|(key, value)| {
            let (key, value) = (key.get_ref(), value.get_ref());
            if value.is_table() {
                return Err(format!("put the name that starts with {key:?} in quotes"));
            }
            let name = key.parse().map_err(|error| format!("{error}"))?;
            let read = item(Value::Toml(value)).map_err(|problem| format!("{key:?}: {problem}"))?;
            Ok((name, read))
        });
        pairs.collect()
    }
}

pub(crate) fn hosts(value: Value) -> Read<HostList> {
    HostList::new(list(parsed::<String>)(value)?).map_err(|error| error.to_string())
}

/// The choice that `word` is probably a slip for.
pub(super) fn closest<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace('_', "-");
    let word = plain(word);
    let length = word.chars().count();
    choices
        .filter(|choice| length <= choice.len() + 3)
        .map(|choice| (strsim::osa_distance(&word, &plain(choice)), choice))
        .filter(|(distance, choice)| *distance <= choice.len().div_ceil(3).min(3))
        .min()
        .map(|(_, choice)| choice)
}
