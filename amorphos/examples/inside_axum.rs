//! A host inside an existing axum application, which keeps its own routes and server.

use std::io;
use std::net::SocketAddr;

use amorphos::dev::Authority;
use amorphos::net::{AddressPolicy, Pem, Tls, TlsStream};
use amorphos::{Config, Context, Protocol, Service};
use axum::routing::get;
use axum::serve::Listener;
use serde_json::{Value, json};
use tokio::net::TcpListener;

/// Stands in for whatever ends TLS for your application already, such as a proxy.
struct Https(TcpListener, Tls);

impl Listener for Https {
    type Io = TlsStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TlsStream, SocketAddr) {
        loop {
            let (socket, address) = Listener::accept(&mut self.0).await;
            if let Ok(stream) = self.1.accept(socket).await {
                return (stream, address);
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

/// Runs an application with a host in it, on a free port.
async fn application(authority: &Authority) -> Result<amorphos::Host, Box<dyn std::error::Error>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let name = listener.local_addr()?.to_string().parse()?;
    let issued = authority.issue(&name)?;
    // There is no `listen`: the host only hands out its routes.
    let config = Config::new(name)
        .certificate(Pem::text(issued.certificate), Pem::text(issued.key))
        .trust(Pem::text(authority.certificate()))
        .address_policy(AddressPolicy::loopback());
    let stock = Service::new("stock").action("count", async |_: Context, (): ()| {
        Ok(json!({"teapots": 3}))
    });
    let host = amorphos::builder(config)
        .protocol(Protocol::new("shop", "1.0.0").service(stock))
        .start()
        .await?;

    let app = axum::Router::new()
        .route("/", get(async || "Welcome to the shop"))
        .merge(host.router());
    tokio::spawn(axum::serve(Https(listener, host.tls().clone()), app).into_future());
    Ok(host)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let authority = Authority::new()?;
    let (ours, theirs) = (
        application(&authority).await?,
        application(&authority).await?,
    );
    let stock: Value = ours
        .call(format!("{}/shop/stock/count", theirs.name()), &())
        .await?;
    println!("{} has {stock}", theirs.name());
    Ok(())
}
