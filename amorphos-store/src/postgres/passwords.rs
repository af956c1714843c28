//! libpq's password file, for a URL that has no password. It is read for each connection, so a
//! password can change without a restart.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use super::url::{Server, Url};

/// Looks in the file that `PGPASSFILE` names, and then in the user's own.
pub(super) fn look_up(url: &Url, server: &Server) -> Option<String> {
    let own = match cfg!(windows) {
        true => env::var_os("APPDATA").map(|dir| Path::new(&dir).join("postgresql/pgpass.conf")),
        false => env::home_dir().map(|home| home.join(".pgpass")),
    };
    let port = server.port.to_string();
    let password_in = |line: &str| {
        let [host, at, database, user, password] = fields(line)?;
        let fits = |field: &str, value: &str| field == "*" || field == value;
        let is_local = server.is_socket() && host == url.default_host;
        let is_server = (is_local || fits(&host, &server.host)) && fits(&at, &port);
        (is_server && fits(&database, &url.database) && fits(&user, &url.user)).then_some(password)
    };
    let named = env::var_os("PGPASSFILE").map(PathBuf::from);
    let mut files = [named, own].into_iter().flatten();
    files.find_map(|file| match read_private(&file) {
        Ok(text) => text.lines().find_map(password_in),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => {
            tracing::warn!(%error, "ignoring the password file {}", file.display());
            None
        }
    })
}

fn read_private(file: &Path) -> io::Result<String> {
    #[cfg(target_os = "linux")]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata()?) & 0o77 != 0 {
        return Err(io::Error::other(
            "others have access to it; give it mode 0600",
        ));
    }
    Ok(String::from_utf8_lossy(&fs::read(file)?).into())
}

/// Splits `host:port:database:user:password`, in which `\` escapes. A comment fits no host.
fn fields(line: &str) -> Option<[String; 5]> {
    let (mut fields, mut characters) = (vec![String::new()], line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' if fields.len() < 5 => fields.push(String::new()),
            '\\' => fields.last_mut()?.extend(characters.next()),
            _ => fields.last_mut()?.push(character),
        }
    }
    fields.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::fields;

    #[test]
    fn a_colon_needs_its_escape_everywhere_but_in_the_password() {
        let line = r"\:\:1:*:a\\b:ada:x:y\:z";
        assert_eq!(fields(line).unwrap(), ["::1", "*", r"a\b", "ada", "x:y:z"]);
        assert_eq!(fields("host:5432:db:ada"), None);
    }
}
