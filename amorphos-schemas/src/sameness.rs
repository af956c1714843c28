//! Whether two schemas say the same in the same words, apart from their notes and the names that their
//! `$ref`s go by. What has not changed thus passes a check, however hard it is to reason about.

use std::collections::HashSet;

use serde_json::Value;

use crate::budget::{Bounded, Budget};
use crate::keywords::{Holds, Keywords, UNRESOLVED, holds};
use crate::schema::Schema;

/// Whether the two of each pair are the same. The first is within `roots[0]`, and the second `roots[1]`.
pub(crate) fn are_same<'a>(
    roots: [&'a Schema; 2],
    mut pairs: Vec<[&'a Value; 2]>,
    budget: &Budget,
) -> Bounded<bool> {
    let mut seen = HashSet::new();
    while let Some(pair) = pairs.pop() {
        budget.spend(1)?;
        if !seen.insert(pair.map(std::ptr::from_ref)) {
            continue;
        }
        match pair {
            [Value::Array(a), Value::Array(b)] if a.len() == b.len() => {
                budget.spend(a.len())?;
                pairs.extend(a.iter().zip(b).map(<[_; 2]>::from));
            }
            [Value::Object(a), Value::Object(b)] => {
                budget.spend(a.len() + b.len())?;
                match (roots[0].target(a), roots[1].target(b)) {
                    (Some(a), Some(b)) => pairs.push([a, b]),
                    (None, None) => {}
                    _ => return Ok(false),
                }
                let keywords = a.keys().chain(b.keys().filter(|it| !a.contains_key(*it)));
                for keyword in keywords {
                    if !match_up(keyword, [a, b], &mut pairs) {
                        return Ok(false);
                    }
                }
            }
            [a, b] if a == b => {}
            _ => return Ok(false),
        }
    }
    Ok(true)
}

/// Whether `keyword` is the same in both, provided that the schemas which this adds to `pairs` are.
pub(crate) fn match_up<'a>(
    keyword: &str,
    both: [&'a Keywords; 2],
    pairs: &mut Vec<[&'a Value; 2]>,
) -> bool {
    match (holds(keyword), both.map(|it| it.get(keyword))) {
        // What it stands for may have changed.
        _ if keyword == UNRESOLVED => false,
        (None | Some(Holds::Note), _) => true,
        (Some(Holds::Schemas), [Some(a), Some(b)]) => {
            pairs.push([a, b]);
            true
        }
        (Some(Holds::Named), [Some(Value::Object(a)), Some(Value::Object(b))]) => {
            let shared = a.iter().filter_map(|(name, a)| Some([a, b.get(name)?]));
            let before = pairs.len();
            pairs.extend(shared);
            a.len() == b.len() && pairs.len() - before == a.len()
        }
        (_, [a, b]) => a == b,
    }
}
