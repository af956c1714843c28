//! Finds the payloads that fitted one schema and do not fit another. What cannot be shown to be harmless
//! is reported, with one exception: a field that the old schema did not name is taken not to be sent,
//! so a new optional field breaks nothing.

use serde_json::Value;

use super::keywords::target;
use super::rules::{allows, tightened};
use super::sameness::{are_same, match_up};
use super::shape::{Bounded, Budget, Kind, Shape, TooComplex, shapes};

const DEEPEST: usize = 64;
const MOST_REPORTED: usize = 50;
/// Keywords that must stay as they were, in the groups that act together, with the kind that they
/// apply to if it is not every kind.
const UNREASONED: [(&[&str], Option<Kind>); 10] = [
    (&["not"], None),
    (&["if", "then", "else"], None),
    (&["$dynamicRef"], None),
    (&["$recursiveRef"], None),
    (
        &["contains", "minContains", "maxContains"],
        Some(Kind::Array),
    ),
    (&["unevaluatedItems"], Some(Kind::Array)),
    (&["propertyNames"], Some(Kind::Object)),
    (&["dependentRequired"], Some(Kind::Object)),
    (&["dependentSchemas"], Some(Kind::Object)),
    (&["dependencies"], Some(Kind::Object)),
];
static TRUTHS: [Value; 2] = [Value::Bool(false), Value::Bool(true)];

/// Each way in which `new` refuses a payload that `old` took.
pub(super) fn narrowings(old: &Value, new: &Value, budget: &Budget) -> Vec<String> {
    let mut comparison = Comparison {
        roots: [old, new],
        budget,
        open: Vec::new(),
    };
    let found = comparison.schemas(&[old], &[new], "");
    found.unwrap_or_else(|TooComplex| vec!["its schema is too complex to compare".into()])
}

struct Comparison<'a> {
    roots: [&'a Value; 2],
    budget: &'a Budget,
    /// What is being compared. A type within itself has nothing more to show.
    open: Vec<[Vec<*const Value>; 2]>,
}

/// What stands for `path` in a sentence.
fn subject(path: &str) -> String {
    match path {
        "" => "the request".into(),
        path => format!("`{}`", path.trim_start_matches('.')),
    }
}

fn step(path: &str, name: &str) -> String {
    format!("{path}.{name:.100}")
}

impl<'a> Comparison<'a> {
    /// Compares what must fit all of `old` with what must fit all of `new`.
    fn schemas(
        &mut self,
        old: &[&'a Value],
        new: &[&'a Value],
        path: &str,
    ) -> Bounded<Vec<String>> {
        self.budget.spend(1 + path.len() / 8)?;
        let key = [old, new].map(|all| all.iter().map(|it| std::ptr::from_ref(*it)).collect());
        let pairs = old.iter().zip(new).map(|(old, new)| [*old, *new]).collect();
        if self.open.contains(&key)
            || new.len() <= old.len() && are_same(self.roots, pairs, self.budget)?
        {
            return Ok(Vec::new());
        }
        if self.open.len() > DEEPEST {
            return Err(TooComplex);
        }
        let old = shapes(self.roots[0], old, self.budget)?;
        let new = shapes(self.roots[1], new, self.budget)?;
        if new.is_empty() && !old.is_empty() {
            return Ok(vec![match path.strip_suffix(".*") {
                Some(outer) => format!(
                    "{} no longer takes fields that it does not name",
                    subject(outer)
                ),
                None => format!("{} is no longer allowed", subject(path)),
            }]);
        }
        self.open.push(key);
        let (mut found, mut lost) = (Vec::new(), Vec::new());
        let kinds = if path.is_empty() {
            &[Kind::Object]
        } else {
            &Kind::ALL[..]
        };
        for (shape, kind) in old
            .iter()
            .flat_map(|it| kinds.iter().map(move |kind| (it, *kind)))
        {
            self.budget.spend(old.len() + new.len())?;
            if !shape.takes(kind) {
                continue;
            } else if new.iter().any(|it| it.takes(kind)) {
                found.extend(self.kind(shape, kind, [&old, &new], path)?);
            } else if !lost.contains(&kind.name()) {
                lost.push(kind.name());
            }
        }
        self.open.pop();
        if !lost.is_empty() {
            found.push(format!(
                "{} can no longer be of type {}",
                subject(path),
                lost.join(", ")
            ));
        }
        found.sort();
        found.dedup();
        found.truncate(MOST_REPORTED);
        Ok(found)
    }

    /// Looks among the `new` alternatives for one that takes all that `shape` took of a `kind`.
    fn kind(
        &mut self,
        shape: &Shape<'a>,
        kind: Kind,
        [old, new]: [&[Shape<'a>]; 2],
        path: &str,
    ) -> Bounded<Vec<String>> {
        let mut cases = Vec::new();
        match shape
            .lists()
            .next()
            .or((kind == Kind::Boolean).then_some(&TRUTHS))
        {
            None => cases.push(None),
            Some(values) => {
                for value in values.iter().filter(|it| Kind::of(it) == kind) {
                    cases.extend(allows(shape, value, self.budget)?.then_some(Some(value)));
                }
            }
        }
        let mut found = Vec::new();
        for value in cases {
            let mut candidates = self.overlapping(shape, kind, value, new, 1)?;
            let is_ruled_out = candidates.is_empty();
            if let Some(value) = value.filter(|_| is_ruled_out) {
                found.push(format!(
                    "{} can no longer be {:.100}",
                    subject(path),
                    value.to_string()
                ));
                continue;
            } else if is_ruled_out {
                candidates.extend(new.iter().filter(|it| it.takes(kind)));
            }
            let mut best: Option<Vec<String>> = None;
            for candidate in &candidates {
                let mut changes = self.shapes(shape, candidate, kind, value.is_some(), path)?;
                let rivals = candidates
                    .iter()
                    .filter(|it| it.excludes(candidate))
                    .count();
                if changes.is_empty() && rivals > 0 {
                    let before = self.overlapping(shape, kind, value, old, 0)?;
                    if rivals > before.iter().filter(|it| it.excludes(shape)).count() {
                        changes.push(format!(
                            "{} may now fit two branches of a `oneOf`",
                            subject(path)
                        ));
                    }
                }
                if best.as_ref().is_none_or(|best| changes.len() < best.len())
                    && best.insert(changes).is_empty()
                {
                    break;
                }
            }
            found.extend(best.unwrap_or_default());
        }
        Ok(found)
    }

    /// Those of `others`, which are within `roots[side]`, that may share a value with the old `shape`.
    fn overlapping<'s>(
        &self,
        shape: &Shape<'a>,
        kind: Kind,
        value: Option<&Value>,
        others: &'s [Shape<'a>],
        side: usize,
    ) -> Bounded<Vec<&'s Shape<'a>>> {
        let mut found = Vec::new();
        for other in others.iter().filter(|it| it.takes(kind)) {
            let overlaps = match value {
                Some(value) => allows(other, value, self.budget)?,
                None => kind != Kind::Object || !self.are_told_apart(shape, other, side)?,
            };
            found.extend(overlaps.then_some(other));
        }
        Ok(found)
    }

    /// Whether a field that either requires has no value that both take, as the tag of an enum has.
    fn are_told_apart(&self, shape: &Shape<'a>, other: &Shape<'a>, side: usize) -> Bounded<bool> {
        for name in shape.required().union(&other.required()) {
            let ours = shapes(self.roots[0], &shape.field(name, self.budget)?, self.budget)?;
            let theirs = shapes(
                self.roots[side],
                &other.field(name, self.budget)?,
                self.budget,
            )?;
            let mut overlaps = false;
            for (ours, theirs) in ours
                .iter()
                .flat_map(|it| theirs.iter().map(move |other| (it, other)))
            {
                self.budget.spend(1)?;
                match ours.lists().next() {
                    None => {
                        overlaps |= Kind::ALL
                            .iter()
                            .any(|it| ours.takes(*it) && theirs.takes(*it))
                    }
                    Some(values) => {
                        for value in values {
                            overlaps = overlaps || allows(theirs, value, self.budget)?;
                        }
                    }
                }
            }
            if !overlaps {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `is_listed` says that the value is a known one, which keeps the rules of `new`.
    fn shapes(
        &mut self,
        old: &Shape<'a>,
        new: &Shape<'a>,
        kind: Kind,
        is_listed: bool,
        path: &str,
    ) -> Bounded<Vec<String>> {
        self.budget.spend(1 + old.parts.len() * new.parts.len())?;
        let mut rules = if is_listed {
            Vec::new()
        } else {
            tightened(old, new, kind)
        };
        rules.extend(self.unreasoned(old, new, kind)?);
        let mut found: Vec<_> = rules
            .iter()
            .map(|rule| format!("{} {rule:.300}", subject(path)))
            .collect();
        if kind == Kind::Object {
            found.extend(self.fields(old, new, path)?);
        } else if kind == Kind::Array {
            let places = old.places().max(new.places());
            let most = old.all("maxItems").filter_map(Value::as_u64).min();
            for place in (0..=places).filter(|it| most.is_none_or(|most| (*it as u64) < most)) {
                let index = if place < places {
                    place.to_string()
                } else {
                    String::new()
                };
                found.extend(self.schemas(
                    &old.item(place),
                    &new.item(place),
                    &format!("{path}[{index}]"),
                )?);
            }
        }
        Ok(found)
    }

    fn fields(&mut self, old: &Shape<'a>, new: &Shape<'a>, path: &str) -> Bounded<Vec<String>> {
        let (named, required) = (old.names(), [old.required(), new.required()]);
        let added = required[1].difference(&required[0]);
        let mut found: Vec<_> = added
            .map(|name| format!("{} is now required", subject(&step(path, name))))
            .collect();
        for name in named.union(&new.names()) {
            let before = old.field(name, self.budget)?;
            let is_free = |schema: &&Value| {
                **schema == true || schema.as_object().is_some_and(|it| it.is_empty())
            };
            if named.contains(name) || !before.iter().all(is_free) {
                found.extend(self.schemas(
                    &before,
                    &new.field(name, self.budget)?,
                    &step(path, name),
                )?);
            }
        }
        for (pattern, _) in old.patterns().chain(new.patterns()) {
            let [before, now] = [old, new].map(|shape| {
                let own: Vec<_> = shape
                    .patterns()
                    .filter(|it| it.0 == pattern)
                    .map(|it| it.1)
                    .collect();
                if own.is_empty() {
                    shape.other_fields()
                } else {
                    own
                }
            });
            self.budget
                .spend(old.patterns().count() + new.patterns().count())?;
            found.extend(self.schemas(&before, &now, &step(path, &format!("/{pattern}/")))?);
        }
        found.extend(self.schemas(&old.other_fields(), &new.other_fields(), &step(path, "*"))?);
        Ok(found)
    }

    fn unreasoned(&self, old: &Shape<'a>, new: &Shape<'a>, kind: Kind) -> Bounded<Vec<String>> {
        let mut changed = Vec::new();
        for part in &new.parts {
            let unresolved = part
                .get("$ref")
                .filter(|_| target(self.roots[1], part).is_none());
            changed.extend(
                unresolved
                    .filter(|now| old.all("$ref").all(|it| it != *now))
                    .map(|_| "$ref"),
            );
            for (group, only) in UNREASONED {
                let mut is_kept =
                    !part.contains_key(group[0]) || only.is_some_and(|only| only != kind);
                for before in &old.parts {
                    let mut pairs = Vec::new();
                    is_kept = is_kept
                        || group
                            .iter()
                            .all(|keyword| match_up(keyword, [before, part], &mut pairs))
                            && are_same(self.roots, pairs, self.budget)?;
                }
                changed.extend((!is_kept).then_some(group[0]));
            }
        }
        let said =
            |keyword| format!("has a new or changed `{keyword}`, which may refuse what was valid");
        Ok(changed.into_iter().map(said).collect())
    }
}

#[cfg(test)]
mod tests;
