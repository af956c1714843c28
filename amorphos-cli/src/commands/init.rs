//! `amorphos init`. It writes all its files or none, and replaces nothing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};

use amorphos::HostName;
use amorphos::dev::Authority;

use super::arguments::ConfigFile;
use crate::config::DEFAULT_FILE;
use crate::outcome::Outcome;
use crate::output::say;

#[derive(clap::Args)]
pub(crate) struct Init {
    /// The name that other hosts will reach it by, such as a.example or localhost:8443
    name: HostName,
    /// Get the certificate from Let's Encrypt, giving it this address as the contact
    #[arg(long, value_name = "EMAIL", requires = "agree_to_terms")]
    acme: Option<String>,
    /// Agree to its terms, which are at <https://letsencrypt.org/repository/>
    #[arg(long, requires = "acme")]
    agree_to_terms: bool,
    #[command(flatten)]
    config: ConfigFile,
}

impl Init {
    pub(super) fn run(self) -> Outcome {
        let (name, path) = (&self.name, &self.config.path);
        let contact = self.acme.as_deref().map(str::trim);
        let is_public = !name.is_loopback() && name.ip().is_none();
        if contact.is_some() && !is_public {
            let host = name.host();
            return Err(format!("--acme needs a public DNS name, which {host} is not").into());
        }
        let mut files = vec![(path.clone(), configuration(name, contact))];
        if name.is_loopback() {
            let authority = Authority::shared()?;
            let issued = authority.issue(name)?;
            files.extend([
                (path.with_file_name("cert.pem"), issued.certificate),
                (path.with_file_name("key.pem"), issued.key),
                (
                    path.with_file_name("ca.pem"),
                    authority.certificate().into(),
                ),
            ]);
        }
        write_all(&files)?;
        for (path, _) in &files {
            say!("wrote {}", path.display())?;
        }
        let host = name.host();
        if contact.is_some() {
            say!(
                "It orders its certificate as it starts. Port 443 of {host} must lead to it by then."
            )?;
        } else if !name.is_loopback() {
            say!(
                "Put a certificate for {host} and its key beside it, as cert.pem and key.pem, or set behind-proxy = true."
            )?;
            if is_public {
                say!("To have the host get one from Let's Encrypt instead, fill in [tls.acme].")?;
            }
        }
        match path == DEFAULT_FILE {
            true => say!("Start the host with: amorphos serve")?,
            false => say!(
                "Start the host with: amorphos serve --config {}",
                path.display()
            )?,
        }
        Ok(())
    }
}

fn configuration(name: &HostName, contact: Option<&str>) -> String {
    let (files, acme) = contact.map_or(("", "# "), |_| ("# ", ""));
    let contact = toml::Value::from(contact.unwrap_or("admin@example.org"));
    let choose = |loopback, public| if name.is_loopback() { loopback } else { public };
    let address = match name.is_loopback() {
        true => name.ip().unwrap_or(Ipv4Addr::LOCALHOST.into()),
        // That address takes IPv4 too.
        false if UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok() => {
            Ipv6Addr::UNSPECIFIED.into()
        }
        false => Ipv4Addr::UNSPECIFIED.into(),
    };
    include_str!("init.toml")
        .replace("{name}", name.as_str())
        .replace(
            "{listen}",
            &SocketAddr::new(address, name.port()).to_string(),
        )
        .replace("{ca}", choose("\"ca.pem\"", ""))
        .replace("{networks}", choose("\"127.0.0.0/8\", \"::1/128\"", ""))
        .replace("{admin}", choose("127.0.0.1:0", "127.0.0.1:8444"))
        .replace("{example}", choose("\"*\"", ""))
        .replace("{files}", files)
        .replace("{acme}", acme)
        .replace("{contact}", &contact.to_string())
}

/// Writes all of the files or none, and replaces nothing.
fn write_all(files: &[(PathBuf, String)]) -> Result<(), String> {
    for (done, (path, text)) in files.iter().enumerate() {
        let Err(error) = write_new(path, text) else {
            continue;
        };
        files[..done]
            .iter()
            .for_each(|(ours, _)| _ = fs::remove_file(ours));
        return Err(match error.kind() {
            io::ErrorKind::AlreadyExists => format!(
                "{} already exists, so nothing was written; use another folder, or remove it",
                path.display()
            ),
            _ => format!("cannot write {}: {error}", path.display()),
        });
    }
    Ok(())
}

fn write_new(path: &Path, text: &str) -> io::Result<()> {
    fs::create_dir_all(path.with_file_name(""))?;
    let mut options = File::options();
    #[cfg(unix)]
    if path.ends_with("key.pem") {
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    let mut file = options.write(true).create_new(true).open(path)?;
    file.write_all(text.as_bytes())
        .inspect_err(|_| _ = fs::remove_file(path))
}
