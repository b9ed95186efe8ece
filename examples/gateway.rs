//! One batch endpoint in front of several HTTP services.
//!
//! Each argument is a `/prefix=URL`, and a prefix that is repeated has several replicas. Without
//! arguments, the gateway starts small backends of its own. `PORT` sets its port.

mod proxy;

use std::collections::BTreeMap;

use axum::extract::Path;
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{BoxError, Router};
use http::Uri;
use tokio::net::TcpListener;

/// The URLs of each prefix's replicas.
type Backends = BTreeMap<String, Vec<Uri>>;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let mut backends = parse(std::env::args().skip(1))?;
    let is_demo = backends.is_empty();
    if is_demo {
        let users = vec![start("user").await?, start("user").await?];
        backends.insert("/users".into(), users);
        backends.insert("/orders".into(), vec![start("order").await?]);
    }
    let path = if is_demo { "/1" } else { "" };
    let call = |prefix| serde_json::json!({"relative_url": format!("{prefix}{path}")});
    let batch = serde_json::Value::from_iter(backends.keys().map(call));

    let app = proxy::gateway(backends, proxy::Limits::default());
    let port = std::env::var("PORT").unwrap_or_else(|_| "0".into());
    let listener = TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let address = listener.local_addr()?;
    println!("curl http://{address}/batch -H 'Content-Type: application/json' -d '{batch}'");
    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
    Ok(axum::serve(listener, app).await?)
}

fn parse(arguments: impl Iterator<Item = String>) -> Result<Backends, String> {
    let mut backends = Backends::new();
    for argument in arguments {
        let invalid = || format!("`{argument}` is not like `/users=http://127.0.0.1:8000`");
        let (prefix, url) = argument.split_once('=').ok_or_else(invalid)?;
        let prefix = prefix.trim_end_matches('/');
        let url: Uri = url.parse().map_err(|_| invalid())?;
        let is_plain = prefix.starts_with('/') && !prefix.contains(['{', '}', '*', ':']);
        if !is_plain || url.scheme_str() != Some("http") || url.query().is_some() {
            return Err(invalid());
        }
        backends.entry(prefix.to_owned()).or_default().push(url);
    }
    Ok(backends)
}

/// Starts a backend that has things of one `kind`, and returns its URL.
async fn start(kind: &'static str) -> Result<Uri, BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let show = async move |Path(id): Path<u32>| format!("{kind} {id}, from {address}");
    let app = Router::new().route("/{id}", get(show));
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(format!("http://{address}").parse()?)
}
