//! A description for a person: each action, and a table of its fields. `--json` has what is left out.

use std::collections::BTreeSet;

use amorphos::describe::{ActionDescription, Description};
use serde_json::Value;

use crate::budget::{Bounded, Budget, TooComplex};
use crate::compatibility::versions;
use crate::schema::Schema;
use crate::shape::{Kind, Shape, shapes};

const STEPS_PER_SCHEMA: usize = 200_000;
const MOST_ROWS: usize = 200;
const DEEPEST: usize = 6;
const MOST_VALUES: usize = 12;
const MOST_CHARACTERS: usize = 400;
const WIDEST_COLUMN: usize = 40;

/// The lines of `description` for a person. They quote the described host, so escape them before you
/// show them.
pub fn readable(description: &Description) -> impl Iterator<Item = String> {
    let protocols = description.protocols.iter().enumerate();
    let actions = protocols.flat_map(|(index, protocol)| {
        let heading = format!("{} {}", line(&protocol.name), line(&versions(protocol)));
        let services = protocol.services.iter().flat_map(|service| {
            let address = format!("  {} {}", line(&protocol.name), line(&service.name));
            let bare = service.actions.is_empty().then(|| address.clone());
            let actions = service.actions.iter();
            bare.into_iter()
                .chain(actions.flat_map(move |it| action_lines(&address, it)))
        });
        let gap = (index > 0).then(String::new);
        gap.into_iter().chain([heading]).chain(services)
    });
    let feeds = description.feeds.iter();
    let feeds = feeds.map(|feed| format!("  {} {}", line(&feed.protocol), line(&feed.name)));
    let has_feeds = !description.feeds.is_empty();
    let gap = (has_feeds && !description.protocols.is_empty()).then(String::new);
    let heading = has_feeds.then(|| "feeds:".into());
    actions.chain(gap).chain(heading).chain(feeds)
}

fn action_lines(address: &str, action: &ActionDescription) -> Vec<String> {
    let (kind, answer) = match (action.streaming, action.durable) {
        (true, _) => ("  (streaming)", "item"),
        (_, true) => ("  (durable)", "answer"),
        _ => ("", "answer"),
    };
    let mut lines = vec![
        String::new(),
        format!("{address} {}{kind}", line(&action.name)),
    ];
    lines.extend(action.summary.iter().map(|it| format!("    {}", line(it))));
    for (label, schema) in [("request", &action.request), (answer, &action.answer)] {
        lines.extend(schema.iter().flat_map(|it| schema_lines(label, it)));
    }
    lines
}

/// Any text as one line of bounded length.
fn line(text: &str) -> String {
    let mut characters = text.trim().chars().map(|c| if c == '\n' { ' ' } else { c });
    let start: String = characters.by_ref().take(MOST_CHARACTERS).collect();
    start + characters.next().map_or("", |_| "…")
}

fn schema_lines(label: &str, source: &Value) -> Vec<String> {
    let (budget, mut rows) = (Budget::new(STEPS_PER_SCHEMA), Vec::new());
    let whole = Schema::read(source, &budget).and_then(|root| {
        let mut table = Table {
            root: &root,
            budget: &budget,
            open: Vec::new(),
            rows: &mut rows,
        };
        table.add_inside("", &shapes(&root, &[root.root()], &budget)?)
    });
    let mut lines = vec![match whole.is_ok() && rows.is_empty() {
        true => format!("    {label}: no named fields"),
        false => format!("    {label}:"),
    }];
    let [names, types] = [0, 1].map(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|it| *it <= WIDEST_COLUMN).max().unwrap_or(0)
    });
    for [name, kind, about] in &rows {
        let row = format!("      {name:names$}  {kind:types$}  {about}");
        lines.push(row.trim_end().into());
    }
    lines.extend(
        whole
            .is_err()
            .then(|| "      … and more, which --json shows".into()),
    );
    lines
}

/// The bounds and patterns that `shape` has for a `kind` of value, as they read after its name.
fn rules(shape: &Shape<'_>, kind: Kind) -> String {
    let keywords: &[&str] = match kind {
        Kind::Object => &["minProperties", "maxProperties"],
        Kind::Array => &["minItems", "maxItems", "uniqueItems"],
        Kind::String => &["minLength", "maxLength", "format", "pattern"],
        Kind::Integer | Kind::Fraction => &[
            "minimum",
            "exclusiveMinimum",
            "maximum",
            "exclusiveMaximum",
            "multipleOf",
        ],
        Kind::Boolean | Kind::Null => &[],
    };
    let mut rules = Vec::new();
    for keyword in keywords {
        rules.extend(shape.all(keyword).filter_map(|value| match value {
            Value::String(text) => Some(format!("{keyword} {}", line(text))),
            Value::Number(number) => Some(format!("{keyword} {number}")),
            _ => (value == true).then(|| keyword.to_string()),
        }));
    }
    match rules.is_empty() {
        true => String::new(),
        false => format!(" ({})", rules.join(", ")),
    }
}

struct Table<'a> {
    root: &'a Schema,
    budget: &'a Budget,
    /// The `properties` that are being listed, so that a type within itself is listed once.
    open: Vec<Vec<*const Value>>,
    /// A field's path, its type and its description.
    rows: &'a mut Vec<[String; 3]>,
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
                    &object.field(name, self.budget)?,
                    self.budget,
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
                items.extend(shapes(self.root, &schemas, self.budget)?);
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
                // Each rule holds for its own kind of value, and lets the others through.
                let rules: BTreeSet<_> = kinds.iter().map(|it| rules(shape, *it)).collect();
                return Ok(format!("any{}", String::from_iter(rules)));
            }
            for kind in &kinds {
                let items = match kind {
                    Kind::Integer if kinds.contains(&Kind::Fraction) => continue,
                    Kind::Array if depth < 2 => self.items(std::slice::from_ref(shape))?,
                    _ => Vec::new(),
                };
                let name = match items.is_empty() {
                    true => kind.name().into(),
                    false => format!("[{}]", self.type_of(&items, depth + 1)?),
                };
                words.push(name + &rules(shape, *kind));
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
