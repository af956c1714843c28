//! The rules that a schema has for a value itself, and not for its fields or items: bounds, steps and
//! lists of values.

use jsonschema::json::cmp::equal;
use serde_json::Value;

use crate::budget::{Bounded, Budget};
use crate::shape::{Kind, Shape};

/// From here on, two whole numbers may be the same as an `f64`.
const LEAST_INEXACT: f64 = (1u64 << 53) as f64;

/// A bound, and whether it is itself ruled out. An upper one is negated, so that greater is tighter.
type Bound = (f64, bool);

/// The keywords of the lower and the upper bound.
fn bound_keywords(kind: Kind) -> Option<[&'static str; 2]> {
    match kind {
        Kind::Object => Some(["minProperties", "maxProperties"]),
        Kind::Array => Some(["minItems", "maxItems"]),
        Kind::String => Some(["minLength", "maxLength"]),
        Kind::Integer | Kind::Fraction => Some(["minimum", "maximum"]),
        Kind::Boolean | Kind::Null => None,
    }
}

/// The range of a format like `uint32`, which is all that tells one Rust integer from another.
fn range_of(format: &Value) -> Option<[f64; 2]> {
    let (sign, bits) = format.as_str()?.split_once("int")?;
    let count = 2f64.powi(if bits.is_empty() {
        64
    } else {
        bits.parse().ok()?
    });
    match sign {
        "u" => Some([0.0, count - 1.0]),
        "" => Some([-count / 2.0, count / 2.0 - 1.0]),
        _ => None,
    }
}

/// The tightest lower and upper bound on a number, or on the size of anything else.
fn bounds(shape: &Shape<'_>, kind: Kind, keywords: [&str; 2]) -> [Bound; 2] {
    let is_number = matches!(kind, Kind::Integer | Kind::Fraction);
    [0, 1].map(|side| {
        let sign = [1.0, -1.0][side];
        let open = ["exclusiveMinimum", "exclusiveMaximum"][side];
        let mut all: Vec<_> = shape
            .all(keywords[side])
            .map(|it| (it.as_f64(), false))
            .collect();
        if is_number {
            all.extend(shape.all(open).map(|it| (it.as_f64(), true)));
            all.extend(
                shape
                    .all("format")
                    .map(|it| (range_of(it).map(|it| it[side]), false)),
            );
        } else if side == 0 {
            let fields = if kind == Kind::Object {
                shape.required().len()
            } else {
                0
            };
            all.push((Some(fields as f64), false));
        }
        let all = all
            .into_iter()
            .filter_map(|(at, is_open)| Some((at? * sign, is_open)));
        let all = all.map(|(at, is_open)| match kind {
            Kind::Fraction => (at, is_open),
            _ if is_open => (at.floor() + 1.0, false),
            _ => (at.ceil(), false),
        });
        all.fold((f64::NEG_INFINITY, false), |a, b| if b > a { b } else { a })
    })
}

fn is_multiple(number: f64, step: f64) -> bool {
    let times = number / step;
    (times - times.round()).abs() <= times.abs() * f64::EPSILON * 2.0
}

fn steps(shape: &Shape<'_>) -> Vec<f64> {
    shape.all("multipleOf").filter_map(Value::as_f64).collect()
}

/// Whether `value` keeps the rules of `shape`.
pub(crate) fn allows(shape: &Shape<'_>, value: &Value, budget: &Budget) -> Bounded<bool> {
    budget.spend(shape.parts.len() + shape.lists().map(<[_]>::len).sum::<usize>() / 16)?;
    let kind = Kind::of(value);
    let size = match value {
        Value::Object(fields) => fields.len() as f64,
        Value::Array(items) => items.len() as f64,
        Value::String(text) => text.chars().count() as f64,
        _ => value.as_f64().unwrap_or_default(),
    };
    let is_within = |[lower, upper]: [Bound; 2]| (size, false) >= lower && (-size, false) >= upper;
    let mut fits = shape.takes(kind)
        && shape
            .lists()
            .all(|values| values.iter().any(|it| equal(it, value)))
        && bound_keywords(kind).is_none_or(|keywords| is_within(bounds(shape, kind, keywords)))
        && (!value.is_number() || steps(shape).iter().all(|step| is_multiple(size, *step)));
    for pattern in shape.all("pattern").filter_map(Value::as_str) {
        if let Some(text) = value.as_str().filter(|_| fits) {
            fits = shape.root.matches(pattern, text, budget)?;
        }
    }
    Ok(fits)
}

/// The rules of `new` for a `kind` of value that those of `old` do not imply, each as it reads after
/// the value's name.
pub(crate) fn tightened(old: &Shape<'_>, new: &Shape<'_>, kind: Kind) -> Vec<String> {
    let mut found = Vec::new();
    if let Some(values) = new.lists().next() {
        found.push(format!(
            "must now be one of {}",
            Value::from(&values[..values.len().min(12)])
        ));
    }
    if let Some(keywords) = bound_keywords(kind) {
        let (before, now) = (bounds(old, kind, keywords), bounds(new, kind, keywords));
        for side in [0, 1] {
            // A field that is newly required is reported by its name.
            let is_stated = kind != Kind::Object || new.all(keywords[side]).next().is_some();
            let open = ["exclusiveMinimum", "exclusiveMaximum"][side];
            let is_hidden_by_rounding = now[side].0 == before[side].0
                && now[side].0.abs() >= LEAST_INEXACT
                && (added(old, new, keywords[side])
                    .chain(added(old, new, open))
                    .next())
                .is_some();
            if (now[side] > before[side] || is_hidden_by_rounding) && is_stated {
                let (at, is_open) = now[side];
                let (at, open) = (
                    at * [1.0, -1.0][side] + 0.0,
                    if is_open { "exclusive " } else { "" },
                );
                found.push(format!("now has the {open}{} {at}", keywords[side]));
            }
        }
    }
    if matches!(kind, Kind::Integer | Kind::Fraction) {
        let mut before = steps(old);
        before.extend((kind == Kind::Integer).then_some(1.0));
        let is_new = |step: &f64| !before.iter().any(|old| is_multiple(*old, *step));
        found.extend(
            steps(new)
                .into_iter()
                .filter(is_new)
                .map(|it| format!("must now be a multiple of {it}")),
        );
    }
    found
}

/// What `new` has under `keyword`, and `old` does not.
pub(crate) fn added<'a>(
    old: &'a Shape<'a>,
    new: &'a Shape<'a>,
    keyword: &'a str,
) -> impl Iterator<Item = &'a Value> {
    let is_new = move |now: &&Value| old.all(keyword).all(|before| before != *now);
    new.all(keyword).filter(is_new)
}
