//! Finds the payloads that fitted one schema and do not fit another. What cannot be shown to be harmless
//! is reported, with one exception: a field that the old schema did not name is taken not to be sent,
//! so a new optional field breaks nothing.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::budget::{Bounded, Budget, TooComplex};
use crate::keywords::{OLDER, UNRESOLVED};
use crate::rules::{added, allows, tightened};
use crate::sameness::{are_same, match_up};
use crate::schema::Schema;
use crate::shape::{Kind, Shape, shapes};

const DEEPEST: usize = 64;
const MOST_REPORTED: usize = 50;
/// For the names of one object's fields. Every combination of them is compared.
const MOST_PATTERNS: usize = 12;
/// Keywords that must stay as they were, in the groups that act together, with the kind that they
/// apply to if it is not every kind.
const UNREASONED: [(&[&str], Option<Kind>); 6] = [
    (&["not"], None),
    (&["if", "then", "else"], None),
    (
        &["contains", "minContains", "maxContains"],
        Some(Kind::Array),
    ),
    (&["propertyNames"], Some(Kind::Object)),
    (&["dependentRequired"], Some(Kind::Object)),
    (&["dependentSchemas"], Some(Kind::Object)),
];
static TRUTHS: [Value; 2] = [Value::Bool(false), Value::Bool(true)];

/// What a change means for a payload that fitted before. The gravest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Breaks,
    CannotTell,
    /// It still fits, unless it had a field that only the new schema names.
    NewField,
}

/// A verdict, and the change in words.
pub(crate) type Finding = (Verdict, String);

/// Each way in which `new` may refuse a payload that `old` took.
pub(crate) fn narrowings(old: &Value, new: &Value, budget: &Budget) -> Vec<Finding> {
    let compare = || {
        let (old, new) = (Schema::read(old, budget)?, Schema::read(new, budget)?);
        let mut comparison = Comparison {
            roots: [&old, &new],
            budget,
            open: Vec::new(),
        };
        comparison.schemas(&[old.root()], &[new.root()], "")
    };
    let too_complex = "its schema is too complex to compare";
    compare().unwrap_or_else(|TooComplex| vec![(Verdict::CannotTell, too_complex.into())])
}

/// How many of `found` fail a check.
pub(crate) fn failures(found: &[Finding]) -> usize {
    found.iter().filter(|it| it.0 != Verdict::NewField).count()
}

struct Comparison<'a> {
    roots: [&'a Schema; 2],
    budget: &'a Budget,
    /// What is being compared. A type within itself has nothing more to show.
    open: Vec<[Vec<*const Value>; 2]>,
}

/// `change` as a sentence about the value at `path`.
fn finding(verdict: Verdict, path: &str, change: &str) -> Finding {
    match path.trim_start_matches('.') {
        "" => (verdict, format!("the request {change:.300}")),
        path => (verdict, format!("`{path}` {change:.300}")),
    }
}

fn breaks(path: &str, change: &str) -> Finding {
    finding(Verdict::Breaks, path, change)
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
    ) -> Bounded<Vec<Finding>> {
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
                Some(outer) => breaks(outer, "no longer takes fields that it does not name"),
                None => breaks(path, "is no longer allowed"),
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
                found.extend(self.kind(shape, kind, &new, path)?);
            } else if !lost.contains(&kind.name()) {
                lost.push(kind.name());
            }
        }
        self.open.pop();
        if !lost.is_empty() {
            let lost = lost.join(", ");
            found.push(breaks(path, &format!("can no longer be of type {lost}")));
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
        new: &[Shape<'a>],
        path: &str,
    ) -> Bounded<Vec<Finding>> {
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
            let mut candidates = Vec::new();
            for other in new.iter().filter(|it| it.takes(kind)) {
                let may_overlap = match value {
                    Some(value) => allows(other, value, self.budget)?,
                    None => kind != Kind::Object || !self.are_told_apart(shape, other)?,
                };
                candidates.extend(may_overlap.then_some(other));
            }
            if let Some(value) = value.filter(|_| candidates.is_empty()) {
                let value = value.to_string();
                found.push(breaks(path, &format!("can no longer be {value:.100}")));
                continue;
            } else if candidates.is_empty() {
                candidates.extend(new.iter().filter(|it| it.takes(kind)));
            }
            let mut best: Option<Vec<Finding>> = None;
            for candidate in &candidates {
                let mut changes = self.shapes(shape, candidate, kind, value.is_some(), path)?;
                if failures(&changes) == 0 && self.has_new_rival(shape, candidate, &candidates)? {
                    let change = "may now fit two branches of a `oneOf`";
                    changes.push(finding(Verdict::CannotTell, path, change));
                }
                let rank = |found: &[Finding]| {
                    let breaks = found.iter().filter(|it| it.0 == Verdict::Breaks);
                    (failures(found), breaks.count(), found.len())
                };
                if best.as_ref().is_none_or(|best| rank(&changes) < rank(best))
                    && best.insert(changes).is_empty()
                {
                    break;
                }
            }
            found.extend(best.unwrap_or_default());
        }
        Ok(found)
    }

    /// Whether a value of `old` that fits `new` may also fit one of `others` by another branch of the
    /// same `oneOf`. It cannot if `old` excluded that very branch too.
    fn has_new_rival(
        &self,
        old: &Shape<'a>,
        new: &Shape<'a>,
        others: &[&Shape<'a>],
    ) -> Bounded<bool> {
        for other in others {
            self.budget.spend(1 + new.parts.len() * other.parts.len())?;
            let branches = new.conflicts(other);
            let mut is_harmless = branches.is_empty();
            for now in branches {
                for before in old.excluded() {
                    is_harmless =
                        is_harmless || are_same(self.roots, vec![[before, now]], self.budget)?;
                }
            }
            if !is_harmless {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a field that either requires has no value that both take, as the tag of an enum has.
    fn are_told_apart(&self, shape: &Shape<'a>, other: &Shape<'a>) -> Bounded<bool> {
        for name in shape.required().union(&other.required()) {
            let ours = shapes(shape.root, &shape.field(name, self.budget)?, self.budget)?;
            let theirs = shapes(other.root, &other.field(name, self.budget)?, self.budget)?;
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
    ) -> Bounded<Vec<Finding>> {
        self.budget.spend(1 + old.parts.len() * new.parts.len())?;
        let mut rules = if is_listed {
            Vec::new()
        } else {
            tightened(old, new, kind)
        };
        if kind == Kind::Array && added(old, new, "uniqueItems").any(|it| it == true) {
            rules.push("must now have unique items".into());
        }
        let mut found: Vec<_> = rules.iter().map(|rule| breaks(path, rule)).collect();
        let unreasoned = self.unreasoned(old, new, kind, is_listed)?;
        found.extend(
            unreasoned
                .iter()
                .map(|it| finding(Verdict::CannotTell, path, it)),
        );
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

    fn fields(&mut self, old: &Shape<'a>, new: &Shape<'a>, path: &str) -> Bounded<Vec<Finding>> {
        let (named, required) = (old.names(), [old.required(), new.required()]);
        let mut found: Vec<_> = (required[1].difference(&required[0]))
            .map(|name| breaks(&step(path, name), "is now required"))
            .collect();
        for name in named.union(&new.names()) {
            let (before, path) = (old.field(name, self.budget)?, step(path, name));
            let is_free = |schema: &&Value| {
                **schema == true || schema.as_object().is_some_and(|it| it.is_empty())
            };
            if named.contains(name) || !before.iter().all(is_free) {
                found.extend(self.schemas(&before, &new.field(name, self.budget)?, &path)?);
            } else if !required[1].contains(name) {
                let change = "is new, and callers are taken not to send it yet";
                found.push(finding(Verdict::NewField, &path, change));
            }
        }
        found.extend(self.unnamed_fields(old, new, path)?);
        Ok(found)
    }

    /// Compares the fields that neither names. Such a name may match any number of their patterns.
    fn unnamed_fields(
        &mut self,
        old: &Shape<'a>,
        new: &Shape<'a>,
        path: &str,
    ) -> Bounded<Vec<Finding>> {
        let patterns: BTreeSet<_> = old.patterns().chain(new.patterns()).collect();
        if patterns.len() > MOST_PATTERNS {
            return Err(TooComplex);
        }
        let mut found = Vec::new();
        for bits in 0..1_usize << patterns.len() {
            self.budget
                .spend((old.parts.len() + new.parts.len()) * patterns.len())?;
            let chosen = (0..).zip(&patterns).filter(|(bit, _)| bits >> bit & 1 == 1);
            let chosen: Vec<_> = chosen.map(|(_, pattern)| *pattern).collect();
            let name = match chosen[..] {
                [] => "*".into(),
                [only] => format!("/{only}/"),
                // It would only repeat what has been found.
                _ if failures(&found) > 0 => continue,
                _ => format!("/{}/", chosen.join("/ and /")),
            };
            let [before, now] = [old, new].map(|it| it.field_matching(None, &chosen));
            for (verdict, change) in self.schemas(&before, &now, &step(path, &name))? {
                // There may be no name that matches them all.
                let least = if chosen.len() > 1 {
                    Verdict::CannotTell
                } else {
                    verdict
                };
                found.push((verdict.max(least), change));
            }
        }
        Ok(found)
    }

    /// The rules of `new` that may refuse what `old` took, though we cannot work out whether they do.
    fn unreasoned(
        &self,
        old: &Shape<'a>,
        new: &Shape<'a>,
        kind: Kind,
        is_listed: bool,
    ) -> Bounded<Vec<String>> {
        let mut found = Vec::new();
        if kind == Kind::String && !is_listed {
            for keyword in ["pattern", "format"] {
                found.extend(
                    added(old, new, keyword).map(|it| format!("now has the {keyword} {it}")),
                );
            }
        }
        if matches!(kind, Kind::String | Kind::Integer) {
            found.extend(added(old, new, OLDER).map(|it| format!("must now fit {it}")));
        }
        let outside = |it| format!("has a `$ref` to {it}, which is not in its schema");
        found.extend(new.all(UNRESOLVED).map(outside));
        // What these two refuse depends on the keywords around them, of which one has changed.
        if kind == Kind::Object && new.has_unclear_fields {
            found.push("has changed, and has `unevaluatedProperties`".into());
        } else if kind == Kind::Array && new.all("unevaluatedItems").next().is_some() {
            found.push("has changed, and has `unevaluatedItems`".into());
        }
        for (group, _) in UNREASONED
            .iter()
            .filter(|it| it.1.is_none_or(|only| only == kind))
        {
            for part in new.parts.iter().filter(|it| it.contains_key(group[0])) {
                let mut is_kept = false;
                for before in &old.parts {
                    let mut pairs = Vec::new();
                    is_kept = is_kept
                        || group
                            .iter()
                            .all(|it| match_up(it, [before, part], &mut pairs))
                            && are_same(self.roots, pairs, self.budget)?;
                }
                found.extend((!is_kept).then(|| format!("has a new or changed `{}`", group[0])));
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests;
