//! TLS to a server that is verified by `sslrootcert`. sqlx takes no verifier, and its own also trusts
//! every public authority. So we make the connection, and sqlx reaches it through a loopback port
//! that takes one client, and only if that knows a secret.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgSslMode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, split};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::trust::Trust;

/// The message by which a client asks for TLS: its length, and the code 1234 5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
/// The most that PostgreSQL reads of a client's first message.
const STARTUP_BYTES: usize = 10_000;
const GOODBYE: Duration = Duration::from_secs(1);

/// The URL's parameters of these names. The first three are paths, or PEM itself.
#[derive(Clone, Default)]
pub(super) struct TlsParameters {
    pub(super) sslrootcert: Option<String>,
    pub(super) sslcert: Option<String>,
    pub(super) sslkey: Option<String>,
    pub(super) hostaddr: Option<String>,
}

/// Carries one connection until either end closes, or this is dropped.
pub(super) struct Tunnel(JoinHandle<io::Result<()>>);

impl Tunnel {
    /// Waits for the client's last words to be passed on. Says why the tunnel broke, if it did.
    pub(super) async fn finish(mut self) -> Option<io::Error> {
        timeout(GOODBYE, &mut self.0).await.ok()?.ok()?.err()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Connects, through a tunnel if `sslrootcert` is to be checked.
pub(super) async fn connect(
    options: PgConnectOptions,
    tls: &TlsParameters,
) -> sqlx::Result<(PgConnection, Option<Tunnel>)> {
    let mode = options.get_ssl_mode();
    let (Some(authorities), PgSslMode::VerifyCa | PgSslMode::VerifyFull) = (&tls.sslrootcert, mode)
    else {
        return Ok((options.connect().await?, None));
    };
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut secret = [0; 16];
    let filled = provider.secure_random.fill(&mut secret);
    filled.map_err(|_| io::Error::other("the system gives no random numbers"))?;
    let secret = format!("{:032x}", u128::from_le_bytes(secret));

    let checks_name = matches!(mode, PgSslMode::VerifyFull);
    let config = client_config(authorities, checks_name, tls, provider).await;
    let server = dial(&options, tls, config.map_err(sqlx::Error::Tls)?).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let options = options
        .hostaddr(Ipv4Addr::LOCALHOST)
        .port(listener.local_addr()?.port())
        .ssl_mode(PgSslMode::Disable)
        .options([("amorphos.tunnel", &secret)]);
    let tunnel = Tunnel(tokio::spawn(carry(listener, secret, server)));
    match options.connect().await {
        Ok(connection) => Ok((connection, Some(tunnel))),
        // A refusal of the client's certificate comes after the handshake.
        Err(sqlx::Error::Io(error)) => Err(tunnel.finish().await.unwrap_or(error).into()),
        Err(error) => Err(error),
    }
}

async fn client_config(
    authorities: &str,
    checks_name: bool,
    tls: &TlsParameters,
    provider: Arc<CryptoProvider>,
) -> Result<ClientConfig, sqlx::error::BoxDynError> {
    let listed = certificates("sslrootcert", authorities).await?;
    let trust = Trust::new(
        listed,
        checks_name,
        provider.signature_verification_algorithms,
    );
    let trust = trust.map_err(|error| format!("sslrootcert cannot be used: {error}"))?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust));
    Ok(match (&tls.sslcert, &tls.sslkey) {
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

async fn dial(
    options: &PgConnectOptions,
    tls: &TlsParameters,
    config: ClientConfig,
) -> sqlx::Result<TlsStream<TcpStream>> {
    let host = options.get_host().trim_matches(['[', ']']);
    let name = ServerName::try_from(host.to_owned());
    let name = name.map_err(|error| sqlx::Error::Tls(error.into()))?;
    let address = tls.hostaddr.as_deref().unwrap_or(host);
    let mut socket = TcpStream::connect((address, options.get_port())).await?;
    socket.set_nodelay(true)?;
    socket.write_all(&SSL_REQUEST).await?;
    match socket.read_u8().await? {
        b'S' => {}
        b'N' => return Err(sqlx::Error::Tls("server does not support TLS".into())),
        _ => {
            let trouble = "the server did not answer a request for TLS with yes or no";
            return Err(sqlx::Error::Protocol(trouble.into()));
        }
    }
    let connector = TlsConnector::from(Arc::new(config));
    Ok(connector.connect(name, socket).await?)
}

async fn carry(
    listener: TcpListener,
    secret: String,
    mut server: TlsStream<TcpStream>,
) -> io::Result<()> {
    let (mut client, startup) = admit(listener, &secret).await?;
    server.write_all(&startup).await?;
    server.flush().await?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = split(server);
    tokio::select! {
        copied = copy(&mut from_server, &mut to_client) => copied.map(drop),
        copied = copy(&mut from_client, &mut to_server) => {
            copied?;
            to_server.shutdown().await
        }
    }
}

/// Takes the first client, with its first message. Any user of this machine could be that, and would
/// then speak under our certificate, so the message must hold the secret.
async fn admit(listener: TcpListener, secret: &str) -> io::Result<(TcpStream, Vec<u8>)> {
    let (mut client, _) = listener.accept().await?;
    drop(listener);
    client.set_nodelay(true)?;
    let length = client.read_u32().await?;
    let mut startup = length.to_be_bytes().to_vec();
    startup.resize((length as usize).clamp(4, STARTUP_BYTES), 0);
    client.read_exact(&mut startup[4..]).await?;
    let mut parts = startup.windows(secret.len());
    match parts.any(|part| part == secret.as_bytes()) {
        true => Ok((client, startup)),
        false => Err(io::Error::other(
            "another program on this machine connected in our place",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_client_that_knows_the_secret_is_admitted() {
        for (message, is_admitted) in [(b"\0\0\0\x0a-hush-", true), (b"\0\0\0\x0a-else-", false)] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).await;
            let mut client = client.unwrap();
            client.write_all(message).await.unwrap();
            let startup = admit(listener, "hush").await.ok().map(|(_, first)| first);
            assert_eq!(startup, is_admitted.then(|| message.to_vec()));
        }
    }
}
