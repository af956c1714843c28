//! Names in Unicode's forms. `ë` is one character from most keyboards and two from others, and is the
//! same name either way.
//!
//! New names are stored in NFC. The first release stored them as they were typed, so a look-up tries
//! the spelling that it is given first, and then the others. Two stored names that differ only in
//! form thus stay apart.

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::canonical_combining_class;

const MOST_SPELLINGS: usize = 64;
/// A letter with more marks than this is on no keyboard, and is only tried whole or apart.
const MOST_MARKS: usize = 3;

/// `name` in NFC, which is the form to store and to compare.
pub fn normalised(name: &str) -> String {
    name.nfc().collect()
}

/// The forms in which `name` may be stored, the best match first: as given, in NFC, in NFD, and then
/// partly composed. There are at most 64.
///
/// ```
/// assert_eq!(amorphos_bridge::spellings("Zoe\u{308}"), ["Zoe\u{308}", "Zo\u{eb}"]);
/// assert_eq!(amorphos_bridge::spellings("ada"), ["ada"]);
/// ```
pub fn spellings(name: &str) -> Vec<String> {
    if name.is_ascii() {
        return vec![name.to_owned()];
    }
    let composed: Vec<char> = name.nfc().collect();
    let mut mixed = vec![String::new()];
    for letter in composed.chunk_by(|_, next| canonical_combining_class(*next) != 0) {
        let forms = forms_of_letter(&String::from_iter(letter));
        let longer =
            (mixed.iter()).flat_map(|start| forms.iter().map(move |form| format!("{start}{form}")));
        mixed = longer.take(MOST_SPELLINGS).collect();
    }
    let whole = [name.to_owned(), normalised(name), name.nfd().collect()];
    distinct(whole.into_iter().chain(mixed))
}

/// Composed, decomposed, and with just one of its marks composed, as Vietnamese keyboards type it.
fn forms_of_letter(letter: &str) -> Vec<String> {
    let parts: Vec<char> = letter.nfd().collect();
    let partly = (1..parts.len()).take(MOST_MARKS).map(|mark| {
        let mut rest = parts.clone();
        let pair = String::from_iter([rest.remove(mark), rest.remove(0)].iter().rev());
        pair.nfc().chain(rest).collect::<String>()
    });
    let partly = partly.filter(|form| normalised(form) == letter);
    distinct(
        [letter.to_owned(), String::from_iter(&parts)]
            .into_iter()
            .chain(partly),
    )
}

fn distinct(forms: impl Iterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    for form in forms {
        if kept.len() < MOST_SPELLINGS && !kept.contains(&form) {
            kept.push(form);
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_the_same_name_and_they_are_bounded() {
        for name in [
            "Nguyễn Việt",
            "한글",
            "a\u{301}\u{308}",
            "\u{301}\u{323}",
            "\u{212b}",
            &"ệ".repeat(20),
        ] {
            let all = spellings(name);
            assert!((2..=MOST_SPELLINGS).contains(&all.len()), "{name}");
            assert_eq!(all[0], name);
            assert!(all.contains(&name.nfd().collect()));
            assert!(all.iter().all(|form| normalised(form) == normalised(name)));
        }
    }
}
