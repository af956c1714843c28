//! Whom the files in `data-dir` belong to. What root makes there is given to the user that the host
//! belongs to, who could not start it otherwise.

use std::collections::BTreeSet;
use std::path::{self, Path, PathBuf};

/// Notes how `data-dir` is, and gives root's new files away when it is dropped.
pub(crate) struct Ownership {
    data_dir: PathBuf,
    /// The user and group, unless that user is root.
    owner: Option<(u32, u32)>,
    /// What was root's already, which is not ours to give.
    roots_own: BTreeSet<PathBuf>,
}

impl Ownership {
    pub(crate) fn of(data_dir: &Path) -> Self {
        let data_dir = path::absolute(data_dir).unwrap_or_else(|_| data_dir.into());
        let nearest = data_dir.ancestors().find(|folder| folder.exists());
        // A folder that is root's may be writable for the host through its group.
        let mut signs = nearest
            .map(Path::to_owned)
            .into_iter()
            .chain([data_dir.join("amorphos.db")]);
        let owner = signs.find_map(|path| owner(&path).filter(|(user, _)| *user != 0));
        Self {
            roots_own: owner.map(|_| roots(&data_dir)).unwrap_or_default(),
            data_dir,
            owner,
        }
    }

    /// Gives away what root has made so far.
    pub(crate) fn restore(&self) {
        let Some(owner) = self.owner else { return };
        for path in roots(&self.data_dir).difference(&self.roots_own) {
            if let Err(error) = give(path, owner) {
                let path = path.display();
                crate::stderr::note!(
                    "warning: {path} belongs to root, so the host may not be able to open it: {error}"
                );
            }
        }
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        self.restore();
    }
}

/// What is root's among the files in `data_dir` and the folders that lead to it.
fn roots(data_dir: &Path) -> BTreeSet<PathBuf> {
    let inside = data_dir.read_dir().into_iter().flatten().flatten();
    let above = data_dir.ancestors().map(Path::to_owned);
    let all = inside.map(|entry| entry.path()).chain(above);
    all.filter(|path| is_roots(path)).collect()
}

#[cfg(unix)]
use unix::{give, is_roots, owner};

#[cfg(unix)]
mod unix {
    use std::io;
    use std::os::unix::fs::{MetadataExt, lchown};
    use std::path::Path;

    pub(super) fn owner(path: &Path) -> Option<(u32, u32)> {
        path.metadata().ok().map(|about| (about.uid(), about.gid()))
    }

    /// No link counts, since the folder's owner could have made it to any file of root's.
    pub(super) fn is_roots(path: &Path) -> bool {
        path.symlink_metadata().is_ok_and(|about| {
            about.uid() == 0 && (about.is_dir() || about.is_file() && about.nlink() == 1)
        })
    }

    pub(super) fn give(path: &Path, (user, group): (u32, u32)) -> io::Result<()> {
        lchown(path, Some(user), Some(group))
    }
}

#[cfg(not(unix))]
fn owner(_: &Path) -> Option<(u32, u32)> {
    None
}

#[cfg(not(unix))]
fn is_roots(_: &Path) -> bool {
    false
}

#[cfg(not(unix))]
fn give(_: &Path, _: (u32, u32)) -> std::io::Result<()> {
    Ok(())
}
