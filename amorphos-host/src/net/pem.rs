//! Certificates and keys in PEM form, read as people join, paste and save them. No error quotes one.

use std::fmt;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// Certificates or a key in PEM form, in a file or in memory.
#[derive(Clone)]
pub struct Pem(Source);

#[derive(Clone)]
enum Source {
    File(PathBuf),
    Text(String),
}

impl Pem {
    /// PEM that is read from `path` when the host starts.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Source::File(path.into()))
    }

    /// PEM that is at hand.
    pub fn text(pem: impl Into<String>) -> Self {
        Self(Source::Text(pem.into()))
    }

    pub(crate) fn is_file(&self) -> bool {
        matches!(self.0, Source::File(_))
    }

    fn blocks(&self) -> Result<Vec<(String, String)>, String> {
        let bytes = match &self.0 {
            Source::Text(text) => text.clone().into_bytes(),
            Source::File(path) => std::fs::read(path).map_err(|error| {
                format!(
                    "cannot read {self}: {error}; check the path, and that this user may read it"
                )
            })?,
        };
        let blocks = blocks(&bytes).map_err(|problem| self.invalid(&problem))?;
        if blocks.is_empty() && matches!(bytes[..], [0x30, 0x81..=0x83, ..]) {
            return Err(format!(
                "{self} is DER or PKCS #12, not PEM; convert it, as with `openssl x509 -inform der`"
            ));
        }
        Ok(blocks)
    }

    fn invalid(&self, problem: &str) -> String {
        format!("{self} is not valid PEM: {problem}; copy it again from where it was made")
    }

    fn decode(&self, body: &str) -> Result<Vec<u8>, String> {
        let base64: String = body.split_ascii_whitespace().collect();
        let decoded = BASE64.decode(base64.trim_end_matches('='));
        decoded.map_err(|_| self.invalid("a block is not base64"))
    }

    /// At least one.
    pub(crate) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let mut certificates = Vec::new();
        for (label, body) in self.blocks()? {
            if label == "CERTIFICATE" {
                certificates.push(self.decode(&body)?.into());
            }
        }
        match certificates.is_empty() {
            true => Err(format!(
                "{self} holds no certificate; it needs a BEGIN CERTIFICATE block"
            )),
            false => Ok(certificates),
        }
    }

    pub(crate) fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        for (label, body) in self.blocks()? {
            if label == "ENCRYPTED PRIVATE KEY" || body.contains("Proc-Type:") {
                return Err(format!(
                    "the key in {self} is encrypted; take its password off with `openssl pkey`"
                ));
            }
            return Ok(match label.as_str() {
                "PRIVATE KEY" => PrivateKeyDer::Pkcs8(self.decode(&body)?.into()),
                "RSA PRIVATE KEY" => PrivateKeyDer::Pkcs1(self.decode(&body)?.into()),
                "EC PRIVATE KEY" => PrivateKeyDer::Sec1(self.decode(&body)?.into()),
                _ => continue,
            });
        }
        Err(format!(
            "{self} holds no private key; it needs an unencrypted BEGIN PRIVATE KEY block"
        ))
    }
}

/// Names the file, and never shows the text, which may be a key.
impl fmt::Display for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Source::File(path) => write!(f, "{}", path.display()),
            Source::Text(_) => f.write_str("the PEM text given"),
        }
    }
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pem({self})")
    }
}

/// Each block's label, and the text between its two marks.
fn blocks(bytes: &[u8]) -> Result<Vec<(String, String)>, String> {
    // PEM is ASCII, so this also takes away byte order marks and the zeros of UTF-16.
    let is_text = |byte: &&u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let text: String = bytes
        .iter()
        .filter(is_text)
        .copied()
        .map(char::from)
        .collect();
    let text = text.replace("\\n", "\n").replace("\\r", "\r");
    let (mut rest, mut blocks) = (text.as_str(), Vec::new());
    while let Some((before, block)) = rest.split_once("-----BEGIN ") {
        let (label, block) = block
            .split_once("-----")
            .ok_or("a BEGIN line is cut short")?;
        let ended = block.split_once(&format!("-----END {label}-----"));
        let margin = before.rsplit(['\n', '\r']).next().unwrap_or_default();
        // With anything else before it on its line, it is commented out.
        if !margin.trim().is_empty() {
            rest = block;
            continue;
        }
        let (body, after) = ended.ok_or("a block has no END line")?;
        blocks.push((label.to_owned(), body.to_owned()));
        rest = after;
    }
    Ok(blocks)
}
