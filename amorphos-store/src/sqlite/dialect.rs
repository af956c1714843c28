//! Translation from the common dialect to SQLite's. What no rule names is left as it is.

/// Tokens to find and what replaces them, longest first. `$n` stands for any placeholder.
const RULES: &[(&[&str], &str)] = &[
    (
        &["BIGSERIAL", "PRIMARY", "KEY"],
        "INTEGER PRIMARY KEY AUTOINCREMENT",
    ),
    (&["BYTEA"], "BLOB"),
    (&["FOR", "UPDATE", "SKIP", "LOCKED"], ""),
    (&["FOR", "UPDATE"], ""),
    (
        &["=", "ANY", "(", "$n", ")"],
        " IN (SELECT value FROM json_each($n))",
    ),
    (&["ctid"], "rowid"),
    // With a bare placeholder there, SQLite compiles the statement anew each time that it runs.
    (&["LIMIT", "$n"], "LIMIT ($n + 0)"),
    (&["=", "ANY", "(", "ARRAY", "("], " IN (SELECT * FROM ("),
    (
        &["unnest", "(", "$n", ")", "AS", "value"],
        "value FROM json_each($n)",
    ),
];

/// Works on tokens, so that strings, quoted names and comments come through untouched.
pub(super) fn translate(mut text: &str) -> String {
    let mut translated = String::with_capacity(text.len());
    while !text.is_empty() {
        text = match RULES
            .iter()
            .find_map(|(tokens, with)| replace(text, tokens, with))
        {
            Some((replacement, rest)) => {
                translated.push_str(&replacement);
                rest
            }
            None => {
                let (token, rest) = split_token(text);
                translated.push_str(token);
                rest
            }
        };
    }
    translated
}

fn replace<'a>(mut text: &'a str, tokens: &[&str], with: &str) -> Option<(String, &'a str)> {
    let mut placeholder = "";
    for (index, &wanted) in tokens.iter().enumerate() {
        let (token, rest) = split_token(if index == 0 { text } else { text.trim_start() });
        if wanted == "$n" && token.starts_with('$') {
            placeholder = token;
        } else if !token.eq_ignore_ascii_case(wanted) {
            return None;
        }
        text = rest;
    }
    Some((with.replace("$n", placeholder), text))
}

fn split_token(text: &str) -> (&str, &str) {
    let through = |from: usize, end: &str| {
        text[from..]
            .find(end)
            .map_or(text.len(), |at| from + at + end.len())
    };
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    let is_comparison = |c: char| matches!(c, '<' | '>' | '!' | '=');
    let length = match text.chars().next() {
        None => 0,
        Some('\'') => through(1, "'"),
        Some('"') => through(1, "\""),
        Some('-') if text.starts_with("--") => through(2, "\n"),
        Some('/') if text.starts_with("/*") => through(2, "*/"),
        Some(c) if is_word(c) => text.find(|c| !is_word(c)).unwrap_or(text.len()),
        Some(c) if is_comparison(c) => text.find(|c| !is_comparison(c)).unwrap_or(text.len()),
        Some(c) => c.len_utf8(),
    };
    text.split_at(length)
}

#[cfg(test)]
mod tests {
    use super::translate;

    #[test]
    fn case_and_spacing_do_not_matter() {
        assert_eq!(
            translate("SELECT a FROM t WHERE a=any( $12 ) for\n update Skip locked"),
            "SELECT a FROM t WHERE a IN (SELECT value FROM json_each($12)) "
        );
    }

    #[test]
    fn strings_names_and_comments_are_left_alone() {
        let text = "SELECT 'it''s FOR UPDATE', \"BYTEA\", bytea_size /* BYTEA */ -- BYTEA\n";
        assert_eq!(translate(text), text);
    }
}
