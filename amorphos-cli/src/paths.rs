//! Paths as people write them where no shell tidies them. A file that has the name exactly as
//! written always comes first, so that no data is left behind.

use std::path::{Path, PathBuf};

/// `written` without the line ends after it, and with the home folder for a leading `~`.
pub(crate) fn tidy(written: &str) -> Result<PathBuf, String> {
    let path = Path::new(written.trim_end_matches(['\r', '\n']));
    match path.strip_prefix("~") {
        Ok(rest) => match std::env::home_dir().filter(|home| home.is_absolute()) {
            Some(home) => Ok(home.join(rest)),
            None => Err("this user has no home folder for `~`; write the path in full".into()),
        },
        Err(_) if written.starts_with('~') && written.contains('/') => {
            Err("`~` can stand only for this user's home folder; write the path in full".into())
        }
        Err(_) => Ok(path.into()),
    }
}

/// Whether `path` is a file, or a folder with something in it.
pub(crate) fn is_in_use(path: &Path) -> bool {
    match path.read_dir() {
        Ok(mut entries) => entries.next().is_some(),
        Err(_) => path.exists(),
    }
}

/// For a path on the command line.
pub(crate) fn as_meant(written: PathBuf) -> PathBuf {
    let tidied = written.to_str().filter(|_| !written.exists()).map(tidy);
    tidied.and_then(Result::ok).unwrap_or(written)
}
