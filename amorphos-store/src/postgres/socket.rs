//! The socket to one server, with TLS if `sslmode` and the server agree on it. Certificates are read
//! for each connection, so renewing one needs no restart.

use std::error::Error;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::errors::Fault;
use super::trust::Trust;
use super::url::{Server, SslMode, Url};

/// The message by which a client asks for TLS: its length, and the code 1234 5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(super) async fn open(url: &Url, server: &Server) -> Result<Box<dyn Socket>, Fault> {
    // PostgreSQL offers no TLS there, so libpq too ignores `sslmode`.
    #[cfg(unix)]
    if server.is_socket() {
        let path = super::url::socket_path(&server.host, server.port);
        return Ok(Box::new(tokio::net::UnixStream::connect(path).await?));
    }
    let host = server.host.trim_matches(['[', ']']);
    let mut socket = match url.hostaddr {
        Some(address) => TcpStream::connect((address, server.port)).await?,
        None => TcpStream::connect((host, server.port)).await?,
    };
    socket.set_nodelay(true)?;
    if url.sslmode == SslMode::Disable {
        return Ok(Box::new(socket));
    }
    socket.write_all(&SSL_REQUEST).await?;
    match socket.read_u8().await? {
        b'S' => {}
        b'N' if url.sslmode == SslMode::Prefer => return Ok(Box::new(socket)),
        b'N' => return Err(Fault::Tls("server does not support TLS".into())),
        _ => {
            let trouble = "the server did not answer a request for TLS with yes or no";
            return Err(Fault::Broken(trouble.into()));
        }
    }
    let name = ServerName::try_from(host.to_owned());
    let name = name.map_err(|error| Fault::Tls(error.to_string()))?;
    let config = client_config(url).await;
    let config = config.map_err(|error| Fault::Tls(error.to_string()))?;
    let connector = TlsConnector::from(Arc::new(config));
    Ok(Box::new(connector.connect(name, socket).await?))
}

async fn client_config(url: &Url) -> Result<ClientConfig, Box<dyn Error + Send + Sync>> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let listed = match &url.sslrootcert {
        Some(file) if url.sslmode >= SslMode::VerifyCa => certificates("sslrootcert", file).await?,
        _ => Vec::new(),
    };
    let algorithms = provider.signature_verification_algorithms;
    let trust = Trust::new(listed, url.sslmode, algorithms);
    let trust = trust.map_err(|error| format!("sslrootcert cannot be used: {error}"))?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust));
    Ok(match (&url.sslcert, &url.sslkey) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(&read("sslkey", key).await?);
            let key = key.map_err(|_| "sslkey holds no unencrypted key in PEM form")?;
            builder.with_client_auth_cert(certificates("sslcert", chain).await?, key)?
        }
        _ => return Err("sslcert and sslkey go together".into()),
    })
}

async fn read(parameter: &str, value: &str) -> Result<Vec<u8>, String> {
    if value.trim_start().starts_with("-----BEGIN") {
        return Ok(value.into());
    }
    let read = tokio::fs::read(value).await;
    read.map_err(|error| format!("cannot read {value}, the {parameter}: {error}"))
}

async fn certificates(
    parameter: &str,
    value: &str,
) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = read(parameter, value).await?;
    let all = CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>();
    let all = all.ok().filter(|all| !all.is_empty());
    all.ok_or_else(|| format!("{parameter} holds no certificate in PEM form"))
}
