//! A description for a person: each action, and a table of its fields. `--json` has what is left out.

use std::collections::BTreeSet;
use std::io::{self, Write};

use amorphos::describe::Description;
use serde_json::Value;

use super::shape::{Bounded, Budget, Kind, Shape, TooComplex, shapes};
use crate::output::printable;

const STEPS_PER_SCHEMA: usize = 100_000;
const MOST_ROWS: usize = 200;
const DEEPEST: usize = 6;
const MOST_VALUES: usize = 12;
const MOST_CHARACTERS: usize = 400;
const WIDEST_COLUMN: usize = 40;

pub(super) fn print(description: &Description) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    for (index, protocol) in description.protocols.iter().enumerate() {
        let versions: Vec<_> = protocol.versions.iter().map(ToString::to_string).collect();
        let (gap, name) = (if index > 0 { "\n" } else { "" }, line(&protocol.name));
        writeln!(out, "{gap}{name} {}", line(&versions.join(", ")))?;
        for service in &protocol.services {
            let address = format!("{name} {}", line(&service.name));
            if service.actions.is_empty() {
                writeln!(out, "  {address}")?;
            }
            for action in &service.actions {
                let durable = if action.durable { "  (durable)" } else { "" };
                writeln!(out, "\n  {address} {}{durable}", line(&action.name))?;
                if let Some(summary) = &action.summary {
                    writeln!(out, "    {}", line(summary))?;
                }
                for (label, schema) in [("request", &action.request), ("answer", &action.answer)] {
                    schema
                        .iter()
                        .try_for_each(|it| print_schema(&mut out, label, it))?;
                }
            }
        }
    }
    out.flush()
}

/// Any text as one line of bounded length.
fn line(text: &str) -> String {
    let mut characters = text.trim().chars().map(|c| if c == '\n' { ' ' } else { c });
    let start: String = characters.by_ref().take(MOST_CHARACTERS).collect();
    printable(&start) + characters.next().map_or("", |_| "…")
}

fn print_schema(out: &mut impl Write, label: &str, root: &Value) -> io::Result<()> {
    let mut table = Table {
        root,
        budget: Budget::new(STEPS_PER_SCHEMA),
        open: Vec::new(),
        rows: Vec::new(),
    };
    let whole = shapes(root, &[root], &table.budget).and_then(|all| table.add_inside("", &all));
    match whole.is_ok() && table.rows.is_empty() {
        true => writeln!(out, "    {label}: no named fields")?,
        false => writeln!(out, "    {label}:")?,
    }
    let [names, types] = [0, 1].map(|column| {
        let widths = table.rows.iter().map(|row| row[column].chars().count());
        widths.filter(|it| *it <= WIDEST_COLUMN).max().unwrap_or(0)
    });
    for [name, kind, about] in &table.rows {
        let row = format!("      {name:names$}  {kind:types$}  {about}");
        writeln!(out, "{}", row.trim_end())?;
    }
    whole.or_else(|TooComplex| writeln!(out, "      … and more, which --json shows"))
}

struct Table<'a> {
    root: &'a Value,
    budget: Budget,
    /// The `properties` that are being listed, so that a type within itself is listed once.
    open: Vec<Vec<*const Value>>,
    /// A field's path, its type and its description.
    rows: Vec<[String; 3]>,
}

impl<'a> Table<'a> {
    /// Adds the fields of the value at `path`, and those of its items.
    fn add_inside(&mut self, path: &str, all: &[Shape<'a>]) -> Bounded<()> {
        let properties = all.iter().flat_map(|shape| shape.all("properties"));
        let identity: Vec<_> = properties.map(std::ptr::from_ref).collect();
        if self.open.len() > DEEPEST || !identity.is_empty() && self.open.contains(&identity) {
            return Ok(());
        }
        self.open.push(identity);
        let objects: Vec<_> = all.iter().filter(|it| it.takes(Kind::Object)).collect();
        let objects: Vec<_> = objects
            .iter()
            .map(|it| (it, it.names(), it.required()))
            .collect();
        let names: BTreeSet<_> = objects.iter().flat_map(|it| &it.1).collect();
        let is_optional = |name: &str| objects.iter().any(|it| !it.2.contains(name));
        let (optional, required): (Vec<&&str>, Vec<_>) =
            names.into_iter().partition(|it| is_optional(it));
        for name in required.into_iter().chain(optional) {
            let mut field = Vec::new();
            for (object, ..) in objects.iter().filter(|it| it.1.contains(name)) {
                field.extend(shapes(
                    self.root,
                    &object.field(name, &self.budget)?,
                    &self.budget,
                )?);
            }
            if self.rows.len() == MOST_ROWS {
                return Err(TooComplex);
            }
            let path = format!(
                "{path}{}{}",
                if path.is_empty() { "" } else { "." },
                line(name)
            );
            let mark = if is_optional(name) { "?" } else { "" };
            let about = field
                .iter()
                .flat_map(|it| it.all("description"))
                .find_map(Value::as_str);
            let kind = line(&self.type_of(&field, 0)?);
            self.rows.push([
                format!("{path}{mark}"),
                kind,
                line(about.unwrap_or_default()),
            ]);
            self.add_inside(&path, &field)?;
        }
        let items = self.items(all)?;
        if !items.is_empty() {
            self.add_inside(&format!("{path}[]"), &items)?;
        }
        self.open.pop();
        Ok(())
    }

    fn items(&self, all: &[Shape<'a>]) -> Bounded<Vec<Shape<'a>>> {
        let mut items = Vec::new();
        for array in all.iter().filter(|it| it.takes(Kind::Array)) {
            let schemas = array.item(array.places());
            if !schemas.is_empty() {
                items.extend(shapes(self.root, &schemas, &self.budget)?);
            }
        }
        Ok(items)
    }

    fn type_of(&self, all: &[Shape<'a>], depth: usize) -> Bounded<String> {
        let mut words = Vec::new();
        for shape in all {
            let kinds: Vec<_> = Kind::ALL
                .into_iter()
                .filter(|it| shape.takes(*it))
                .collect();
            if let Some(values) = shape.lists().next() {
                words.extend(values.iter().take(MOST_VALUES).map(Value::to_string));
                words.extend((values.len() > MOST_VALUES).then(|| "…".into()));
                continue;
            } else if kinds.len() == Kind::ALL.len() {
                return Ok("any".into());
            }
            for kind in &kinds {
                let items = match kind {
                    Kind::Integer if kinds.contains(&Kind::Fraction) => continue,
                    Kind::Array if depth < 2 => self.items(std::slice::from_ref(shape))?,
                    _ => Vec::new(),
                };
                words.push(match items.is_empty() {
                    true => kind.name().into(),
                    false => format!("[{}]", self.type_of(&items, depth + 1)?),
                });
            }
        }
        let mut seen = BTreeSet::new();
        words.retain(|word| seen.insert(word.clone()));
        Ok(match words.is_empty() {
            true => "not allowed".into(),
            false => words.join(" | "),
        })
    }
}
