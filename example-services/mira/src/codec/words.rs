//! A line as words, with Mira's quoting.
//!
//! Backslashes are ordinary characters except just before a quote. There each pair stands for one
//! backslash, and an odd one makes the quote part of the text. So paths come back as they were typed.
//!
//! Quotes of another kind than the word's own are text. They are escaped all the same in what we write,
//! for readers that let any quote close a word.

use std::fmt::Display;
use std::iter::repeat_n;
use std::str::FromStr;

use amorphos::Failure;

use crate::service::{is_quote, is_unwritable};

fn is_gap(c: char) -> bool {
    c == ' ' || c == '\t'
}

/// The first word of a line, whatever is wrong with the rest.
pub fn token(line: &str) -> &str {
    let mut words = line.split(is_gap);
    words.find(|word| !word.is_empty()).unwrap_or_default()
}

/// Which quote closes a word.
#[derive(Clone, Copy)]
enum Pairing {
    /// One of the kind that opened it: straight, or curly and not closing an inner `“`.
    OwnKind,
    AnyKind,
}

/// Splits a line, which has no line ending, into its words.
pub fn split(line: &str) -> Result<Vec<String>, Failure> {
    let words = split_by(Pairing::OwnKind, line).or_else(|| split_by(Pairing::AnyKind, line));
    words.ok_or_else(|| {
        Failure::invalid_payload(
            "the quotes are unbalanced; put a backslash before a quote in text",
        )
    })
}

fn split_by(pairing: Pairing, line: &str) -> Option<Vec<String>> {
    // Only a query has quotes inside a word, as in `N="Blues Project",M=ada`.
    let has_filters = token(line) == "Q";
    let mut words = Vec::new();
    let mut chars = line.chars().peekable();
    loop {
        while chars.next_if(|&c| is_gap(c)).is_some() {}
        if chars.peek().is_none() {
            return Some(words);
        }
        let (mut word, mut opener, mut inner) = (String::new(), None, 0_usize);
        while let Some(c) = chars.next_if(|&c| opener.is_some() || !is_gap(c)) {
            if c == '\\' {
                let mut run = 1;
                while chars.next_if_eq(&'\\').is_some() {
                    run += 1;
                }
                let escapes = chars.peek().is_some_and(|&next| is_quote(next));
                word.extend(repeat_n('\\', if escapes { run / 2 } else { run }));
                word.extend(chars.next_if(|_| escapes && run % 2 == 1));
            } else if is_quote(c) {
                let is_text = match (pairing, opener, c) {
                    (Pairing::AnyKind, ..) | (_, None, _) => false,
                    (_, Some('"'), _) => c != '"',
                    (_, _, '"') => true,
                    (_, _, '“') => {
                        inner += 1;
                        true
                    }
                    _ if inner > 0 => {
                        inner -= 1;
                        true
                    }
                    _ => false,
                };
                let at_an_edge = match (opener, chars.peek()) {
                    (None, _) => word.is_empty() || (has_filters && word.ends_with('=')),
                    (_, Some(&next)) => is_gap(next) || (has_filters && next == ','),
                    (_, None) => true,
                };
                match (is_text, at_an_edge) {
                    (true, _) => word.push(c),
                    (false, true) => opener = opener.xor(Some(c)),
                    (false, false) => return None,
                }
            } else {
                word.push(c);
            }
        }
        if opener.is_some() {
            return None;
        }
        words.push(word);
    }
}

/// The parameters of a line, read from the left. Those left unread are the surplus.
pub(super) struct Parameters(std::vec::IntoIter<String>);

impl Parameters {
    pub(super) fn of(line: &str) -> Result<Self, Failure> {
        let mut words = split(line)?.into_iter();
        words.next();
        Ok(Self(words))
    }

    pub(super) fn word(&mut self, what: &str) -> Result<String, Failure> {
        let missing = || Failure::invalid_payload(format!("the {what} is missing"));
        self.0.next().ok_or_else(missing)
    }

    pub(super) fn required<T: FromStr<Err = Failure>>(&mut self, what: &str) -> Result<T, Failure> {
        self.word(what)?.parse()
    }

    pub(super) fn number(&mut self, what: &str) -> Result<i64, Failure> {
        let wrong = |_| Failure::invalid_payload(format!("the {what} is not a number"));
        self.word(what)?.parse().map_err(wrong)
    }

    /// An empty word holds the place of one that is left out.
    pub(super) fn optional<T: FromStr>(&mut self) -> Result<Option<T>, T::Err> {
        let word = self.0.next().filter(|word| !word.is_empty());
        word.map(|word| word.parse()).transpose()
    }

    /// A comma-separated list, which may end with a comma.
    pub(super) fn list<T>(
        &mut self,
        item: impl Fn(&str) -> Result<T, Failure>,
    ) -> Result<Vec<T>, Failure> {
        let word = self.0.next().unwrap_or_default();
        let items = word.split(',').filter(|item| !item.is_empty());
        items.map(item).collect()
    }

    pub(super) fn rest(&mut self) -> impl Iterator<Item = String> {
        self.0.by_ref()
    }
}

/// A line being written. No value can end its word or the line.
pub(super) struct Line(String);

impl Line {
    pub(super) fn new(token: &'static str) -> Self {
        Self(token.to_owned())
    }

    /// Adds a word, in quotes if it needs them.
    pub(super) fn word(mut self, word: impl Display) -> Self {
        let word = word.to_string();
        if word.is_empty() || word.contains(|c| is_gap(c) || is_quote(c) || is_unwritable(c)) {
            return self.quoted(word);
        }
        self.0.extend([" ", &word]);
        self
    }

    pub(super) fn words(self, words: impl IntoIterator<Item = impl Display>) -> Self {
        words.into_iter().fold(self, Self::word)
    }

    /// Adds a comma-separated list as one word, or nothing for an empty list.
    pub(super) fn list(self, items: impl IntoIterator<Item = impl Display>) -> Self {
        self.words(Some(join(items)).filter(|list| !list.is_empty()))
    }

    /// Adds a word in quotes. Control characters, which only an error's reason can hold by now,
    /// become spaces.
    pub(super) fn quoted(mut self, text: impl Display) -> Self {
        self.0.push_str(" \"");
        let mut backslashes = 0;
        for c in text.to_string().chars() {
            if is_quote(c) {
                self.0.extend(repeat_n('\\', backslashes + 1));
            }
            backslashes = if c == '\\' { backslashes + 1 } else { 0 };
            self.0.push(if is_unwritable(c) { ' ' } else { c });
        }
        self.0.extend(repeat_n('\\', backslashes).chain(['"']));
        self
    }

    pub(super) fn end(self) -> String {
        self.0 + "\n"
    }
}

pub(super) fn join(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(",")
}
