//! TLS as client and server, always with our own choice of crypto provider. A failed handshake is
//! explained with its cure.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use amorphos_core::HostName;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Pem;
use super::certificate::Certificate;
use super::read_ahead::ReadAhead;
use crate::base::{Error, ErrorKind, StartError, opaque_debug};

const RENEWAL_CHECK: Duration = Duration::from_secs(2);

/// Named everywhere, because rustls's default builders panic when an application links two.
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// A host's certificate and the authorities it trusts, for listeners and clients of one's own.
#[derive(Clone)]
pub struct Tls {
    client: Arc<ClientConfig>,
    server: Option<(TlsAcceptor, Arc<Certificate>)>,
    timeout: Duration,
}

impl Tls {
    pub(crate) fn new(
        name: &HostName,
        own: Option<(Pem, Pem)>,
        trusted: &[Pem],
        timeout: Duration,
    ) -> Result<Self, StartError> {
        let client = client_config(trusted, None).map_err(StartError::Certificate)?;
        let mut tls = Self {
            client: Arc::new(client),
            server: None,
            timeout,
        };
        if let Some((chain, key)) = own {
            let certificate = Certificate::load(name.clone(), chain, key, PROVIDER.clone());
            let certificate = Arc::new(certificate.map_err(StartError::Certificate)?);
            let server = ServerConfig::builder_with_provider(PROVIDER.clone())
                .with_safe_default_protocol_versions()
                .expect("the provider has the default versions")
                .with_no_client_auth()
                .with_cert_resolver(certificate.clone());
            tls.server = Some((Arc::new(server).into(), certificate));
        }
        Ok(tls)
    }

    /// Whether the host has a certificate. One behind a proxy may not.
    pub fn has_certificate(&self) -> bool {
        self.server.is_some()
    }

    /// Shakes hands as a server, with the host's current certificate, within `handshake-timeout`.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream> {
        let Some((acceptor, _)) = &self.server else {
            return Err(io::Error::other("this host has no certificate"));
        };
        let handshake = acceptor.accept(ReadAhead::new(socket));
        Ok(TlsStream::new(self.in_time(handshake).await?))
    }

    /// Shakes hands as a client and verifies that the server is `host`, within `handshake-timeout`.
    pub async fn connect(&self, host: &HostName, socket: TcpStream) -> Result<TlsStream, Error> {
        let handshake = async {
            let name = ServerName::try_from(host.host().to_owned()).map_err(io::Error::other)?;
            let connector = TlsConnector::from(self.client.clone());
            self.in_time(connector.connect(name, ReadAhead::new(socket)))
                .await
        };
        handshake
            .await
            .map(TlsStream::new)
            .map_err(|error| explain(host, &error))
    }

    async fn in_time<T>(&self, handshake: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let late = |_| {
            let message = format!(
                "the limit handshake-timeout of {:?} is reached",
                self.timeout
            );
            io::Error::new(io::ErrorKind::TimedOut, message)
        };
        timeout(self.timeout, handshake).await.map_err(late)?
    }

    /// Takes up renewed certificate files for as long as it runs.
    pub(crate) async fn follow_renewals(self) {
        let Some((_, certificate)) = self.server.filter(|(_, own)| own.chain.is_file()) else {
            return;
        };
        let mut reported = None;
        loop {
            tokio::time::sleep(RENEWAL_CHECK).await;
            let certificate = Arc::clone(&certificate);
            let Ok(outcome) = tokio::task::spawn_blocking(move || certificate.reload()).await
            else {
                return;
            };
            match &outcome {
                Ok(true) => tracing::info!("now serving the renewed certificate"),
                Err(error) if reported.as_ref() != Some(error) => {
                    tracing::warn!(%error, "keeping the old certificate");
                }
                _ => {}
            }
            reported = outcome.err();
        }
    }
}

/// A client that trusts the system's roots and `trusted`, and may have a certificate of its own.
pub(crate) fn client_config(
    trusted: &[Pem],
    own: Option<&(Pem, Pem)>,
) -> Result<ClientConfig, String> {
    let mut roots = SYSTEM_ROOTS.clone();
    for pem in trusted {
        for certificate in pem.certificates()? {
            roots
                .add(certificate)
                .map_err(|error| format!("cannot trust {pem}: {error}"))?;
        }
    }
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_root_certificates(roots);
    match own {
        None => Ok(builder.with_no_client_auth()),
        Some((chain, key)) => builder
            .with_client_auth_cert(chain.certificates()?, key.private_key()?)
            .map_err(|error| format!("the key in {key} does not fit {chain}: {error}")),
    }
}

fn explain(host: &HostName, error: &io::Error) -> Error {
    use CertificateError as Bad;
    let Some(cause) = error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<rustls::Error>())
    else {
        let message = format!("{host} did not finish the TLS handshake: {error}");
        return Error::new(ErrorKind::Unreachable, message)
            .with_advice("check that the port in the host's name is the one that serves HTTPS");
    };
    let (what, advice) = match cause {
        rustls::Error::InvalidCertificate(Bad::Expired | Bad::ExpiredContext { .. }) => {
            ("its certificate has expired", "renew the certificate")
        }
        rustls::Error::InvalidCertificate(Bad::NotValidYet | Bad::NotValidYetContext { .. }) => (
            "its certificate is not valid yet",
            "check the clocks of both hosts",
        ),
        rustls::Error::InvalidCertificate(
            Bad::NotValidForName | Bad::NotValidForNameContext { .. },
        ) => (
            "its certificate is for another name",
            "get a certificate for this name, or call the host by the name it has",
        ),
        rustls::Error::InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => (
            "its certificate has no chain to an authority that we trust",
            "serve the full chain (fullchain.pem, not cert.pem); for a private authority, add it \
             to `ca` under [tls]",
        ),
        rustls::Error::InvalidMessage(_) => (
            "it does not speak TLS on this port",
            "a host with `behind-proxy` serves plain HTTP, and must be reached through its proxy",
        ),
        _ => (
            "the handshake was refused",
            "check the host's certificate and TLS settings",
        ),
    };
    Error::new(
        ErrorKind::Tls,
        format!("TLS with {host} failed: {what} ({cause})"),
    )
    .with_advice(advice)
}

trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for T {}

/// A connection whose handshake is done.
pub struct TlsStream {
    io: Box<dyn Io>,
    /// A place under the listener's limit, which goes with the stream through an upgrade.
    place: Option<OwnedSemaphorePermit>,
}

impl TlsStream {
    fn new(io: impl Io + 'static) -> Self {
        Self {
            io: Box::new(io),
            place: None,
        }
    }

    /// A connection whose TLS ended at the proxy in front.
    pub(crate) fn proxied(socket: TcpStream) -> Self {
        Self::new(socket)
    }

    pub(crate) fn hold(&mut self, place: OwnedSemaphorePermit) {
        self.place = Some(place);
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

opaque_debug! { Tls, TlsStream }
