//! tarpc with bincode over TLS, a task for each request, and buffers of 1,024.

use std::sync::Arc;

use futures_util::StreamExt;
use tarpc::serde_transport::Transport;
use tarpc::server::{self, BaseChannel, Channel};
use tarpc::tokio_serde::formats::Bincode;
use tarpc::{client, context};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::load::{self, Call, Handler, Job};
use crate::rivals::Certificates;

const BUFFERS: usize = 1024;

#[tarpc::service]
trait Wall {
    async fn echo(job: Job) -> Job;
}

impl Wall for Handler {
    async fn echo(self, _: context::Context, job: Job) -> Job {
        self.run(job).await
    }
}

pub(crate) async fn start(certificates: &Certificates, handler: Handler) -> Call {
    let serve = move |stream| {
        let config = server::Config {
            pending_response_buffer: BUFFERS,
        };
        let channel = BaseChannel::new(config, Transport::from((stream, Bincode::default())));
        channel
            .execute(handler.serve())
            .for_each(async |request| drop(tokio::spawn(request)))
    };
    let address = certificates.listen("tarpc", serve).await;
    let socket = TcpStream::connect(address).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let connector = TlsConnector::from(Arc::new(certificates.client.clone()));
    let stream = connector
        .connect(address.ip().into(), socket)
        .await
        .unwrap();
    let mut config = client::Config::default();
    (config.max_in_flight_requests, config.pending_request_buffer) = (BUFFERS, BUFFERS);
    let client = WallClient::new(config, Transport::from((stream, Bincode::default()))).spawn();
    load::call(move |job| {
        let (client, job) = (client.clone(), job.clone());
        async move { client.echo(context::current(), job).await.unwrap() }
    })
}
