//! Reading keys from the file and the environment, and noting every mistake with its place.
//!
//! A key is known because something asks for it, so there is no list of keys to keep in step.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::value::{self, Read, Value, closest};
use crate::paths;

pub(super) const PREFIX: &str = "AMORPHOS_";

pub(super) struct Source<'a> {
    file: &'a Path,
    text: &'a str,
    table: DeTable<'a>,
    variables: BTreeMap<String, String>,
    notes: RefCell<Notes>,
}

#[derive(Default)]
struct Notes {
    /// Every key asked for, as `table.key`.
    known: BTreeSet<String>,
    /// The file's keys in the tables that were opened, with their lines.
    present: Vec<(String, usize)>,
    mistakes: Vec<String>,
    warnings: BTreeSet<String>,
    /// The value of each key that was read, for a reload to compare.
    given: BTreeMap<String, String>,
}

fn variable(path: &str) -> String {
    format!("{PREFIX}{}", path.to_uppercase().replace(['.', '-'], "_"))
}

/// Whether this is one of the variables by which Kubernetes tells every pod where a service is.
/// For a service that is named `amorphos` or `amorphos-mira`, they look like ours.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let is_port = |text: &str| text.parse::<u16>().is_ok();
    let is_transport = |text: &str| ["tcp", "udp", "sctp"].contains(&&*text.to_lowercase());
    let words: Vec<_> = name.split('_').collect();
    let has = |part: &[&str]| words.windows(part.len()).any(|found| found == part);
    let is_of_port = |part: &[&str]| part[0] == "PORT" && is_port(part[1]) && is_transport(part[2]);
    let scheme = value.split_once("://").map(|(scheme, _)| scheme);
    words.windows(3).any(is_of_port)
        || name.ends_with("_PORT") && scheme.is_some_and(is_transport)
        || name.ends_with("_SERVICE_HOST") && value.parse::<IpAddr>().is_ok()
        || has(&["SERVICE", "PORT"]) && is_port(value)
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|b| *b == b'\n').count()
}

impl<'a> Source<'a> {
    pub(super) fn new(
        file: &'a Path,
        text: &'a str,
        mut variables: BTreeMap<String, String>,
    ) -> Result<Self, String> {
        variables.retain(|name, value| !is_from_kubernetes(name, value));
        let table = DeTable::parse(text).map_err(|error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            let written = text.lines().nth(line - 1).unwrap_or_default();
            // The key only: the value may be a password.
            let key = written.split_once('=').map(|(key, _)| key.trim());
            let key = key.map_or(String::new(), |key| format!("`{}`: ", key.escape_debug()));
            let hint = match written {
                _ if written.contains(['“', '”', '‘', '’']) => "; use straight quotes",
                _ if written.trim_start().starts_with("```") => "; remove the Markdown fence",
                _ if written.contains('\u{a0}') => "; replace the no-break space with a plain one",
                _ if written.contains('\\') => "; put a path with backslashes in 'single quotes'",
                _ => "",
            };
            format!(
                "{}, line {line}: {key}{}{hint}",
                file.display(),
                error.message()
            )
        })?;
        Ok(Self {
            file,
            text,
            table: table.into_inner(),
            variables,
            notes: RefCell::default(),
        })
    }

    pub(super) fn root(&self) -> Section<'_> {
        Section::new(self, String::new(), None, Some(&self.table))
    }

    pub(super) fn take_given(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut self.notes.borrow_mut().given)
    }

    /// Gives the warnings, or fails with every mistake, one a line. Unknown keys come first, since
    /// they cause others.
    pub(super) fn finish(self) -> Result<Vec<String>, String> {
        let mut notes = self.notes.into_inner();
        let mut report = Vec::new();
        notes.present.sort_by_key(|(_, line)| *line);
        for (path, line) in &notes.present {
            if !notes.known.contains(path) {
                let (file, hint) = (self.file.display(), suggest(path, &notes.known));
                let path = path.escape_debug();
                report.push(format!("{file}, line {line}: unknown key `{path}`; {hint}"));
            }
        }
        let known: Vec<_> = notes.known.iter().map(|path| variable(path)).collect();
        for name in self.variables.keys().filter(|name| !known.contains(name)) {
            let ends = known.iter().map(|name| &name[PREFIX.len()..]);
            match closest(&name[PREFIX.len()..], ends) {
                Some(meant) => report.push(format!(
                    "unknown variable {name}; did you mean {PREFIX}{meant}?"
                )),
                None => {
                    let warning = format!("the variable {name} matches no key, and is ignored");
                    notes.warnings.insert(warning);
                }
            }
        }
        report.append(&mut notes.mistakes);
        match report.is_empty() {
            true => Ok(notes.warnings.into_iter().collect()),
            false => Err(report.join("\n")),
        }
    }
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('.').unwrap_or(("", path))
}

fn suggest(path: &str, known: &BTreeSet<String>) -> String {
    let (table, key) = split(path);
    let known = || known.iter().map(|path| split(path));
    let siblings = || known().filter(|(of, _)| *of == table).map(|(_, key)| key);
    if let Some(meant) = closest(key, siblings()) {
        return format!("did you mean `{meant}`?");
    }
    let homes = known().filter(|(_, other)| *other == key);
    match homes.min_by_key(|(home, _)| (home.matches('.').count(), *home)) {
        Some(("", _)) => "it belongs at the top, before the first table".into(),
        Some((home, _)) => format!("it belongs under [{home}]"),
        None => format!(
            "the keys here are {}",
            siblings().collect::<Vec<_>>().join(", ")
        ),
    }
}

/// One table. A reading that fails is noted and gives `None`, so that all mistakes are found.
pub(crate) struct Section<'a> {
    source: &'a Source<'a>,
    /// Empty at the top, or like `tls.` or `service.1.`.
    prefix: String,
    line: Option<usize>,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    fn new(
        source: &'a Source<'a>,
        prefix: String,
        line: Option<usize>,
        table: Option<&'a DeTable<'a>>,
    ) -> Self {
        let keys = table.into_iter().flat_map(DeTable::keys);
        let present = keys.map(|key| {
            (
                format!("{prefix}{key}"),
                line_at(source.text, key.span().start),
            )
        });
        source.notes.borrow_mut().present.extend(present);
        Self {
            source,
            prefix,
            line,
            table,
        }
    }

    fn path_of(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    /// The key's line and value in the file.
    fn entry(&self, key: &str) -> Option<(usize, &'a DeValue<'a>)> {
        self.source
            .notes
            .borrow_mut()
            .known
            .insert(self.path_of(key));
        let (key, value) = self.table?.get_key_value(key)?;
        Some((line_at(self.source.text, key.span().start), value.get_ref()))
    }

    fn overridden(&self, key: &str) -> Option<&String> {
        self.source.variables.get(&variable(&self.path_of(key)))
    }

    /// Whether the key is given, rightly or not.
    pub(crate) fn has(&self, key: &str) -> bool {
        self.entry(key).is_some() || self.overridden(key).is_some()
    }

    /// Whether the table is in the file, or a variable sets one of the keys read from it so far.
    pub(crate) fn is_given(&self) -> bool {
        let notes = self.source.notes.borrow();
        let mut own = notes
            .known
            .iter()
            .filter(|path| path.starts_with(&self.prefix));
        self.line.is_some() || own.any(|path| self.source.variables.contains_key(&variable(path)))
    }

    /// Notes a mistake at `key`, or at its table if it is not there.
    pub(crate) fn complain(&self, key: &str, problem: &str) {
        let (path, file) = (self.path_of(key), self.source.file.display());
        let line = self.entry(key).map(|(line, _)| line).or(self.line);
        let place = match (self.overridden(key), line) {
            (Some(_), _) => format!("the variable {}", variable(&path)),
            (None, Some(line)) => format!("{file}, line {line}"),
            (None, None) => file.to_string(),
        };
        let mistake = format!("{place}: `{path}`: {problem}");
        self.source.notes.borrow_mut().mistakes.push(mistake);
    }

    pub(crate) fn get<T>(&self, key: &str, read: impl FnOnce(Value) -> Read<T>) -> Option<T> {
        let value = match (self.entry(key), self.overridden(key)) {
            (_, Some(text)) => Value::Variable(text),
            (entry, None) => Value::Toml(entry?.1),
        };
        let (path, meaning) = (self.path_of(key), value.meaning());
        self.source.notes.borrow_mut().given.insert(path, meaning);
        read(value)
            .map_err(|problem| self.complain(key, &problem))
            .ok()
    }

    /// Has a reload compare the keys read so far as one, under `name`, wherever the table moves to.
    pub(crate) fn compare_as(&self, name: String) {
        let given = &mut self.source.notes.borrow_mut().given;
        let own = given.extract_if(.., |path, _| path.starts_with(&self.prefix));
        let whole = own.map(|(path, value)| format!("{} = {value}\n", &path[self.prefix.len()..]));
        let whole = whole.collect();
        given.insert(name, whole);
    }

    /// Whether this table, which switches something on, [is given](Self::is_given).
    pub(crate) fn is_switched_on(&self) -> bool {
        let (is_on, name) = (self.is_given(), self.prefix.trim_end_matches('.'));
        let given = &mut self.source.notes.borrow_mut().given;
        given.extend(is_on.then(|| (format!("[{name}]"), String::new())));
        is_on
    }

    pub(crate) fn require<T>(
        &self,
        key: &str,
        example: &str,
        read: impl FnOnce(Value) -> Read<T>,
    ) -> Option<T> {
        if !self.has(key) {
            self.complain(
                key,
                &format!("it is missing; add a line like {key} = {example}"),
            );
        }
        self.get(key, read)
    }

    /// Makes a path relative to the file's folder.
    pub(crate) fn locate(&self, path: impl AsRef<Path>) -> PathBuf {
        self.source.file.with_file_name("").join(path)
    }

    /// The reader of a path.
    pub(crate) fn path(&self) -> impl Fn(Value) -> Read<PathBuf> {
        |value| {
            value::text(value)?;
            let written = value.as_written().unwrap_or_default();
            let (exact, meant) = (self.locate(written), paths::tidy(written));
            let meant = meant.map(|meant| self.locate(meant));
            if meant.as_ref() == Ok(&exact) || !paths::is_in_use(&exact) {
                return meant;
            }
            let cure = match meant {
                Ok(meant) => format!("stop the host, and move it to {}", meant.display()),
                Err(_) => "write its path in full".into(),
            };
            let warning = format!("using {exact:?}, since something has that very name; {cure}");
            self.source.notes.borrow_mut().warnings.insert(warning);
            Ok(exact)
        }
    }

    /// The table `key`, which is empty if the file lacks it.
    pub(crate) fn table(&self, key: &str) -> Section<'a> {
        let (line, value) = self.entry(key).unzip();
        let table = value.and_then(DeValue::as_table);
        if table.is_none() && self.has(key) {
            self.complain(key, &format!("expected a table, under the heading [{key}]"));
        }
        Section::new(self.source, self.path_of(key) + ".", line, table)
    }

    /// Each `[[key]]`, numbered from 1. Variables can add more after those of the file.
    pub(crate) fn tables(&self, key: &str) -> Vec<Section<'a>> {
        let wrong = || self.complain(key, &format!("write each under a heading [[{key}]]"));
        let items = self.entry(key).map(|(_, value)| value.as_array());
        if let Some(None) = items {
            wrong();
        }
        let mut tables = Vec::new();
        for index in 0.. {
            let prefix = format!("{}.{}.", self.path_of(key), index + 1);
            let mut variables = self.source.variables.keys();
            let item = items.flatten().and_then(|items| items.get(index));
            let table = item.and_then(|item| item.get_ref().as_table());
            if table.is_none() && item.is_some() {
                wrong();
                break;
            }
            if table.is_none() && !variables.any(|name| name.starts_with(&variable(&prefix))) {
                break;
            }
            let line = item.map(|item| line_at(self.source.text, item.span().start));
            tables.push(Section::new(self.source, prefix, line, table));
        }
        tables
    }
}
