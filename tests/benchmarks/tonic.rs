//! tonic with protobuf over TLS. The service is what `tonic-prost-build` would write for two methods.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig};
use tonic::{Request, Response, Status, client, server};
use tonic_prost::ProstCodec;

use crate::load::{self, Call, Handler, Job};
use crate::rivals::Certificates;

#[derive(Clone, PartialEq, prost::Message)]
struct Message {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(string, tag = "2")]
    text: String,
}

impl server::UnaryService<Message> for Handler {
    type Response = Message;
    type Future = BoxFuture<Response<Message>, Status>;

    fn call(&mut self, request: Request<Message>) -> Self::Future {
        let handler = *self;
        Box::pin(async move { Ok(Response::new(handler.run(request.into_inner()).await)) })
    }
}

/// Streams jobs without end.
struct Tap;

impl server::ServerStreamingService<()> for Tap {
    type Response = Message;
    type ResponseStream = BoxStream<'static, Result<Message, Status>>;
    type Future = BoxFuture<Response<Self::ResponseStream>, Status>;

    fn call(&mut self, _: Request<()>) -> Self::Future {
        let jobs = stream::iter(0..).map(Job::new);
        let messages = jobs.map(|Job { number, text }| Ok(Message { number, text }));
        Box::pin(async { Ok(Response::new(messages.boxed())) })
    }
}

const JOBS: &str = "/bench.Wall/Jobs";

#[derive(Clone)]
struct Wall(Handler);

impl Service<http::Request<Body>> for Wall {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let handler = self.0;
        Box::pin(async move {
            if request.uri().path() == JOBS {
                let mut grpc = server::Grpc::new(ProstCodec::default());
                return Ok(grpc.server_streaming(Tap, request).await);
            }
            Ok(server::Grpc::new(ProstCodec::default())
                .unary(handler, request)
                .await)
        })
    }
}

fn serve(certificates: &Certificates, handler: Handler) -> Endpoint {
    let identity = Identity::from_pem(&certificates.issued.certificate, &certificates.issued.key);
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())
        .unwrap()
        .with_nodelay(Some(true));
    let url = format!("https://{}", incoming.local_addr().unwrap());
    let server = Server::builder()
        .tls_config(ServerTlsConfig::new().identity(identity))
        .unwrap();
    tokio::spawn(
        server
            .max_concurrent_streams(1024)
            .serve_with_incoming(Wall(handler), incoming),
    );

    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&certificates.authority));
    Endpoint::from_shared(url).unwrap().tls_config(tls).unwrap()
}

pub(crate) async fn stream(certificates: &Certificates) -> impl Stream<Item = Job> + use<> {
    let channel = serve(certificates, Handler::Echoes).connect().await;
    let mut client = client::Grpc::new(channel.unwrap());
    client.ready().await.unwrap();
    let path = http::uri::PathAndQuery::from_static(JOBS);
    let reply = client.server_streaming(Request::new(()), path, ProstCodec::default());
    reply.await.unwrap().into_inner().map(|message| {
        let Message { number, text } = message.unwrap();
        Job { number, text }
    })
}

pub(crate) async fn start(
    certificates: &Certificates,
    handler: Handler,
    connections: usize,
) -> Call {
    let (endpoint, mut clients) = (serve(certificates, handler), Vec::new());
    for _ in 0..connections {
        clients.push(client::Grpc::new(endpoint.connect().await.unwrap()));
    }
    load::call(move |job| {
        let mut client = clients[job.number as usize % connections].clone();
        let request = Request::new(Message {
            number: job.number,
            text: job.text.clone(),
        });
        async move {
            client.ready().await.unwrap();
            let path = http::uri::PathAndQuery::from_static("/bench.Wall/Echo");
            let Message { number, text } = client
                .unary(request, path, ProstCodec::default())
                .await
                .unwrap()
                .into_inner();
            Job { number, text }
        }
    })
}
