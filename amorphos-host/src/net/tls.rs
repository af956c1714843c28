//! TLS as client and server, always with our own choice of crypto provider. A failed handshake is
//! explained with its cure.

use std::io;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, SystemTime};

use amorphos_core::HostName;
use async_trait::async_trait;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig, ServerConfig};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::certificate::Certificate;
use super::socket::{Progress, Socket};
use super::trust::{Fault, SYSTEM_ROOTS, Trust};
use super::x509::Facts;
use super::{Pem, TlsStream};
use crate::base::{Error, ErrorKind, StartError, clock, opaque_debug};

const RENEWAL_CHECK: Duration = Duration::from_secs(2);

/// Named everywhere, because rustls's default builders panic when an application links two.
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

/// A host's certificate and the authorities it trusts, for listeners and clients of one's own.
#[derive(Clone)]
pub struct Tls {
    client: Arc<ClientConfig>,
    /// Set while the host starts, if it has a certificate.
    server: Arc<OnceLock<Serving>>,
    timeout: Duration,
}

struct Serving {
    config: Arc<ServerConfig>,
    certificate: Arc<Certificate>,
    handshake: Option<Box<dyn Handshake>>,
}

/// Takes the place of the usual handshake, to treat some clients differently.
#[async_trait]
pub(crate) trait Handshake: Send + Sync {
    async fn accept(
        &self,
        socket: Socket,
        usual: &Arc<ServerConfig>,
    ) -> io::Result<tokio_rustls::server::TlsStream<Socket>>;
}

impl Tls {
    pub(crate) fn new(
        name: &HostName,
        own: Option<(Pem, Pem)>,
        trusted: &[Pem],
        timeout: Duration,
    ) -> Result<Self, StartError> {
        let client = client_config(trusted, None).map_err(StartError::Certificate)?;
        if SYSTEM_ROOTS.is_empty() {
            tracing::warn!(
                "this machine's trust store is empty, so no public host's certificate can be \
                 verified; install its ca-certificates package, or set SSL_CERT_FILE"
            );
        }
        let tls = Self {
            client: Arc::new(client),
            server: Arc::default(),
            timeout,
        };
        if own.is_some() {
            let certificate = tls.serve(name, own, None);
            certificate.reload().map_err(StartError::Certificate)?;
        }
        Ok(tls)
    }

    /// Serves the certificate that is `given`, or else whatever is put into the one that this returns.
    pub(crate) fn serve(
        &self,
        name: &HostName,
        given: Option<(Pem, Pem)>,
        handshake: Option<Box<dyn Handshake>>,
    ) -> Arc<Certificate> {
        let certificate = Arc::new(Certificate::new(name.clone(), given, PROVIDER.clone()));
        let server = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .expect("the provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(certificate.clone());
        _ = self.server.set(Serving {
            config: Arc::new(server),
            certificate: certificate.clone(),
            handshake,
        });
        certificate
    }

    pub(crate) fn certificate(&self) -> Option<&Certificate> {
        Some(&self.server.get()?.certificate)
    }

    /// Whether the host has a certificate, or is ordering one. One behind a proxy may not.
    pub fn has_certificate(&self) -> bool {
        self.server.get().is_some()
    }

    /// When the certificate that is being served expires. It changes as renewals are taken up.
    pub fn expires(&self) -> Option<SystemTime> {
        self.certificate()?.expires()
    }

    /// How many orders have failed since the last certificate came, if the host gets it by ACME.
    pub fn renewal_failures(&self) -> Option<u32> {
        Some(self.certificate()?.failures()?.count)
    }

    /// Shakes hands as a server, with the host's current certificate, within `handshake-timeout`.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream> {
        let Some(server) = self.server.get() else {
            return Err(io::Error::other("this host has no certificate"));
        };
        let socket = Socket::new(socket);
        if let Some(special) = &server.handshake {
            let handshake = special.accept(socket, &server.config);
            return Ok(TlsStream::new(self.in_time(handshake).await?));
        }
        let handshake = TlsAcceptor::from(Arc::clone(&server.config)).accept(socket);
        Ok(TlsStream::new(self.in_time(handshake).await?))
    }

    /// Shakes hands as a client and verifies that the server is `host`, within `handshake-timeout`.
    pub async fn connect(&self, host: &HostName, socket: TcpStream) -> Result<TlsStream, Error> {
        self.connect_counting(host, socket, None).await
    }

    pub(super) async fn connect_counting(
        &self,
        host: &HostName,
        socket: TcpStream,
        progress: Option<Progress>,
    ) -> Result<TlsStream, Error> {
        let mut socket = Socket::new(socket);
        socket.progress = progress;
        let handshake = async {
            let name = ServerName::try_from(host.host().to_owned()).map_err(io::Error::other)?;
            let connector = TlsConnector::from(self.client.clone());
            self.in_time(connector.connect(name, socket)).await
        };
        let stream = handshake.await.map_err(|error| explain(host, &error))?;
        let chain = stream.get_ref().1.peer_certificates();
        let facts = chain.and_then(|chain| Facts::of(chain.first()?));
        let mut stream = TlsStream::new(stream);
        stream.expires = facts.map(|facts| *facts.validity.end());
        Ok(stream)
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

    /// Takes up renewed certificate files for as long as it runs, and warns daily of one that runs out.
    pub(crate) async fn follow_renewals(self) {
        let Some(Serving { certificate, .. }) = self.server.get() else {
            return;
        };
        let (mut reported, mut warned) = (None, None::<Instant>);
        loop {
            if warned.is_none_or(|warned| warned.elapsed() >= clock::DAY)
                && let Some(warning) = certificate.expiry_warning(SystemTime::now())
            {
                tracing::warn!("{warning}");
                warned = Some(Instant::now());
            }
            if !certificate.is_in_files() {
                tokio::time::sleep(clock::DAY / 24).await;
                continue;
            }
            tokio::time::sleep(RENEWAL_CHECK).await;
            let certificate = Arc::clone(certificate);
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

/// Settings for a rustls 0.23 client of one's own that trusts what a host would, if it were told to
/// [`trust`](crate::Config::trust) these.
#[cfg(feature = "unstable-rustls")]
pub fn tls_client(trusted: &[Pem]) -> Result<ClientConfig, StartError> {
    client_config(trusted, None).map_err(StartError::Certificate)
}

/// A client that trusts the system's roots and `trusted`, and may have a certificate of its own.
pub(crate) fn client_config(
    trusted: &[Pem],
    own: Option<&(Pem, Pem)>,
) -> Result<ClientConfig, String> {
    let trust = Trust::new(SYSTEM_ROOTS.clone(), trusted, &PROVIDER)?;
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust));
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
    if let Some(fault) = Fault::within(cause) {
        let message = format!("TLS with {host} failed: {fault}");
        return Error::new(ErrorKind::Tls, message).with_advice(fault.advice());
    }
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
            "get a certificate for this name, with the name in its subjectAltName, or call the host \
             by the name it has",
        ),
        rustls::Error::InvalidCertificate(Bad::UnknownIssuer | Bad::BadSignature) => (
            "its certificate has no chain to an authority that we trust",
            "serve the full chain (fullchain.pem, not cert.pem); for a private authority, add it \
             to `ca` under [tls]",
        ),
        rustls::Error::AlertReceived(rustls::AlertDescription::AccessDenied) => (
            "it offers no certificate",
            "a host that orders its certificate by ACME has none until the first order is done; \
             its log says how that is going",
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

opaque_debug!(Tls);
