//! Parameters of statements. Any text survives both databases, NUL included.

/// A statement's parameter, made with `From`.
///
/// | from | SQL type |
/// | --- | --- |
/// | `i64`; `bool`, as 0 or 1 | `BIGINT` |
/// | `&str`, `String`, `&String` | `TEXT` |
/// | `&[u8]`, `Vec<u8>` | `BYTEA` |
/// | an `Option` of one of those | the same, or `NULL` |
/// | `Vec<i64>`, `Vec<String>` | the list in `= ANY($n)` |
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value(pub(crate) Kind);

/// A NULL keeps its type because PostgreSQL fixes parameter types when it prepares a statement.
/// Text is held escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Integer(Option<i64>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
    Integers(Vec<i64>),
    Texts(Vec<String>),
}

impl Kind {
    /// About how many bytes it takes to send.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Integer(_) => 8,
            Self::Text(text) => text.as_ref().map_or(0, String::len),
            Self::Bytes(bytes) => bytes.as_ref().map_or(0, Vec::len),
            Self::Integers(list) => 8 * list.len(),
            Self::Texts(list) => list.iter().map(String::len).sum(),
        }
    }
}

macro_rules! scalars {
    ($($from:ty => $kind:ident($convert:expr),)*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Some(value).into()
            }
        }

        impl From<Option<$from>> for Value {
            fn from(value: Option<$from>) -> Self {
                Self(Kind::$kind(value.map($convert)))
            }
        }
    )*};
}

scalars! {
    i64 => Integer(i64::from),
    bool => Integer(i64::from),
    String => Text(escape),
    &str => Text(|text| escape(text.to_owned())),
    &String => Text(|text| escape(text.clone())),
    Vec<u8> => Bytes(Vec::from),
    &[u8] => Bytes(Vec::from),
}

impl From<Vec<i64>> for Value {
    fn from(list: Vec<i64>) -> Self {
        Self(Kind::Integers(list))
    }
}

impl From<Vec<String>> for Value {
    fn from(list: Vec<String>) -> Self {
        Self(Kind::Texts(list.into_iter().map(escape).collect()))
    }
}

/// PostgreSQL refuses NUL in text. The escape is a noncharacter, so ordinary text is stored as is.
const ESCAPE: char = '\u{FFFF}';

fn escape(text: String) -> String {
    if !text.contains('\0') && !text.contains(ESCAPE) {
        return text;
    }
    let doubled = text.replace(ESCAPE, &format!("{ESCAPE}{ESCAPE}"));
    doubled.replace('\0', &format!("{ESCAPE}0"))
}

pub(crate) fn unescape(stored: &str) -> String {
    if !stored.contains(ESCAPE) {
        return stored.to_owned();
    }
    let mut text = String::with_capacity(stored.len());
    let mut chars = stored.chars().peekable();
    while let Some(c) = chars.next() {
        if c == ESCAPE && chars.next_if(|&next| next == '0' || next == ESCAPE) == Some('0') {
            text.push('\0');
        } else {
            text.push(c);
        }
    }
    text
}
