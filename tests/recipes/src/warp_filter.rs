use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::{server::conn::auto::Builder, service::TowerToHyperService};
use tower::Layer;
use tower_http_batch::BatchLayer;
use warp::Filter;

pub async fn serve(listener: tokio::net::TcpListener) -> std::io::Result<()> {
    let hello = warp::path!("hello" / String).map(|name| format!("Hello, {name}"));
    let service = BatchLayer::new().layer(warp::service(hello));
    loop {
        let io = TokioIo::new(listener.accept().await?.0);
        let service = TowerToHyperService::new(service.clone());
        let server = Builder::new(TokioExecutor::new());
        tokio::spawn(async move { server.serve_connection(io, service).await });
    }
}
