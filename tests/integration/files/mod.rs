//! Files: putting them, serving them, and fetching them.

mod cache;
mod commands;
mod faults;
mod putting;
mod readers;
mod serving;
mod shared;

use std::path::{Path, PathBuf};

use amorphos::files::Reference;
use amorphos::{Error, Host};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;

use crate::support::federation::{Federation, Over};

const MIB: usize = 1 << 20;

/// Bytes in which no stretch could pass for another.
fn content(bytes: usize) -> Vec<u8> {
    let mut content = vec![0; bytes];
    fastrand::Rng::with_seed(bytes as u64).fill(&mut content);
    content
}

/// Puts a file that every host may read.
async fn share(host: &Host, bytes: &[u8]) -> Reference {
    host.files().put(bytes).allow(["*"]).await.unwrap()
}

async fn get(host: &Host, file: &Reference) -> Result<Vec<u8>, Error> {
    let (mut reader, mut bytes) = (host.files().get(file).await?, Vec::new());
    reader.read_to_end(&mut bytes).await.unwrap();
    Ok(bytes)
}

/// Apart from `assert_eq`, which would print megabytes.
async fn assert_gets(host: &Host, file: &Reference, expected: &[u8]) {
    assert!(get(host, file).await.unwrap() == expected, "{file:?}");
}

async fn assert_fails(host: &Host, file: &Reference, words: &str) -> Error {
    let error = host.files().get(file).await.unwrap_err();
    assert!(error.to_string().contains(words), "{words}: {error:?}");
    error
}

/// The files under `folder`, at any depth.
fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten();
    let paths = entries.map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| match path.is_dir() {
        true => files_in(&path),
        false => vec![path],
    };
    paths.flat_map(within).collect()
}

fn bytes_in(folder: &Path) -> usize {
    let length = |file: &PathBuf| file.metadata().map_or(0, |about| about.len() as usize);
    files_in(folder).iter().map(length).sum()
}

/// Hosts whose data folders a test can look into.
struct Hosts {
    federation: Federation,
    folder: TempDir,
}

impl Hosts {
    fn new(over: Over) -> Self {
        Self {
            federation: Federation::new(over),
            folder: TempDir::new().unwrap(),
        }
    }

    fn path(&self, host: &str, within: &str) -> PathBuf {
        self.folder.path().join(host).join(within)
    }

    fn config(&self, host: &str) -> amorphos::Config {
        self.federation.config(host).data_dir(self.path(host, ""))
    }

    async fn start(&self, host: &str) -> Host {
        self.start_with(self.config(host)).await
    }

    async fn start_with(&self, config: amorphos::Config) -> Host {
        self.federation.start_with(config, []).await
    }

    async fn pair(&self) -> (Host, Host) {
        tokio::join!(self.start("a.example"), self.start("b.example"))
    }
}
