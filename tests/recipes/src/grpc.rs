use http::header::CONTENT_TYPE;
use tonic::service::Routes;
use tonic::transport::{Error, Server, server::TcpIncoming};
use tonic_web::GrpcWebLayer;
use tower_http_batch::{BatchLayer, Refusal, format::Multipart};

pub async fn serve(routes: Routes, incoming: TcpIncoming) -> Result<(), Error> {
    let batch = BatchLayer::empty().endpoint("/batch", Multipart::new());
    let batch = batch.check_call(|call| match call.headers().get(CONTENT_TYPE) {
        Some(media) if media.as_bytes().starts_with(b"application/grpc-web") => Ok(()),
        _ => Err(Refusal::forbidden("a call must use gRPC-Web")),
    });
    Server::builder()
        .accept_http1(true)
        .layer(batch)
        .layer(GrpcWebLayer::new())
        .add_routes(routes)
        .serve_with_incoming(incoming)
        .await
}
