//! The files in `data-dir` by which a command finds the daemon and proves itself to it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use crate::config::Settings;

pub(crate) const TOKEN_FILE: &str = "admin-token";
/// Names the host that a command means, in case two configurations lead to one listener.
pub(super) const HOST_HEADER: &str = "amorphos-host";
const ADDRESS_FILE: &str = "admin-address";
const LOCK_FILE: &str = "admin-address.lock";
const SHORTEST_TOKEN: usize = 16;

pub(crate) fn read_token(data_dir: &Path) -> Result<Option<String>, String> {
    let path = data_dir.join(TOKEN_FILE);
    let shown = path.display();
    let text = match fs::read(&path) {
        Ok(bytes) => crate::text::read(&bytes[..], 1024).unwrap_or_default(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => {
            return Err(format!(
                "cannot read {shown}: {error}; run this as the user that the host runs as"
            ));
        }
    };
    let token = text.trim();
    if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "{shown} must hold a token of {SHORTEST_TOKEN} or more ASCII characters without spaces; \
             remove the file, and the host makes a new one as it starts"
        ));
    }
    Ok(Some(token.to_owned()))
}

pub(super) fn new_secret() -> io::Result<String> {
    let mut random = [0; 32];
    getrandom::fill(&mut random).map_err(io::Error::other)?;
    Ok(random.iter().map(|byte| format!("{byte:02x}")).collect())
}

/// The token, which is made at the first start and kept.
pub(super) fn keep_token(data_dir: &Path) -> Result<String, String> {
    let path = data_dir.join(TOKEN_FILE);
    let create = || {
        let token = new_secret()?;
        // tempfile creates it with mode 0600.
        let mut file = tempfile::NamedTempFile::new_in(data_dir)?;
        writeln!(file, "{token}")?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(&path) {
            Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
            _ => Ok(()),
        }
    };
    if !path.exists() {
        create().map_err(|error| unwritable(&path, &error))?;
    }
    #[cfg(unix)]
    if let Ok(about) = fs::metadata(&path) {
        use std::os::unix::fs::PermissionsExt;
        if about.permissions().mode() & 0o077 != 0
            && let Err(error) = fs::set_permissions(&path, fs::Permissions::from_mode(0o600))
        {
            tracing::warn!(%error, "other users can read {}; give it mode 0600", path.display());
        }
    }
    read_token(data_dir)?.ok_or_else(|| format!("{} vanished as it was written", path.display()))
}

fn unwritable(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}; check `data-dir`", path.display())
}

/// Writes where the admin listener is. The file counts only while the lock that this returns is
/// held, so that after a crash no command sends the token to whatever has the port by then.
pub(super) fn publish(settings: &Settings, address: SocketAddr) -> Result<Option<File>, String> {
    let path = settings.data_dir.join(ADDRESS_FILE);
    let failed = |error| unwritable(&path, &error);
    let lock = File::create(settings.data_dir.join(LOCK_FILE)).map_err(failed)?;
    // A command that is looking holds the lock for an instant.
    for _ in 0..50 {
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Ok(()) => {
                fs::write(&path, format!("{}\n", dialable(address))).map_err(failed)?;
                return Ok(Some(lock));
            }
        }
    }
    match settings.admin.port() {
        0 => Err(format!(
            "{} is in use by another process; give each replica a `data-dir` of its own",
            settings.data_dir.display()
        )),
        _ => Ok(None),
    }
}

/// Where the daemon's admin listener is, or `None` if the daemon is known not to be running.
pub(super) fn find(settings: &Settings) -> Option<SocketAddr> {
    if settings.admin.port() != 0 {
        return Some(dialable(settings.admin));
    }
    let lock = File::open(settings.data_dir.join(LOCK_FILE)).ok()?;
    if lock.try_lock_shared().is_ok() {
        return None;
    }
    let address = fs::read_to_string(settings.data_dir.join(ADDRESS_FILE));
    address.ok()?.trim().parse().ok()
}

pub(super) fn dialable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}
