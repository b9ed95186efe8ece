//! Forwards requests to one server.

use axum::BoxError;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{CONNECTION, CONTENT_LOCATION, HOST, LOCATION, UPGRADE};
use http::{HeaderMap, HeaderValue, StatusCode, Uri, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;

#[derive(Clone)]
pub(super) struct Replica {
    client: Client<HttpConnector, Body>,
    /// The path under which the gateway shows this server.
    prefix: String,
    url: Uri,
}

impl Replica {
    pub(super) fn new(client: Client<HttpConnector, Body>, prefix: &str, url: Uri) -> Self {
        let prefix = prefix.to_owned();
        Self {
            client,
            prefix,
            url,
        }
    }

    /// Sends a `request` whose path no longer has the prefix.
    pub(super) async fn forward(self, mut request: Request) -> Result<Response, BoxError> {
        let path = percent_decode_str(request.uri().path()).decode_utf8_lossy();
        if path.split(['/', '\\']).any(|segment| segment == "..") {
            let message = "`..` could lead out of the backend's path";
            return Ok((StatusCode::BAD_REQUEST, message).into_response());
        }
        // Only the path and the query come from the client, so no other server can be reached.
        let target = request
            .uri()
            .path_and_query()
            .map_or("/", |target| target.as_str());
        let mut uri = self.url.clone().into_parts();
        uri.path_and_query = Some(format!("{}{target}", self.base_path()).parse()?);
        *request.uri_mut() = Uri::from_parts(uri)?;
        *request.version_mut() = Version::HTTP_11;
        request.headers_mut().remove(HOST);
        remove_hop_by_hop(request.headers_mut());
        let client_side = request.extensions_mut().remove::<OnUpgrade>();

        let mut response = self.client.request(request).await?;

        remove_hop_by_hop(response.headers_mut());
        for name in [LOCATION, CONTENT_LOCATION] {
            let location = response.headers().get(&name);
            if let Some(public) = location.and_then(|location| self.public_location(location)) {
                response.headers_mut().insert(name, public);
            }
        }
        if let (StatusCode::SWITCHING_PROTOCOLS, Some(client_side)) =
            (response.status(), client_side)
        {
            tokio::spawn(tunnel(client_side, hyper::upgrade::on(&mut response)));
        }
        // An HTTP/1.0 backend must not make the gateway close its client's connection.
        *response.version_mut() = Version::HTTP_11;
        Ok(response.map(Body::new))
    }

    fn base_path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    /// Returns the gateway's path for a `location` on this server.
    fn public_location(&self, location: &HeaderValue) -> Option<HeaderValue> {
        let location = std::str::from_utf8(location.as_bytes()).ok()?;
        let path = match location
            .strip_prefix("http:")
            .unwrap_or(location)
            .strip_prefix("//")
        {
            Some(url) => url.strip_prefix(self.url.authority()?.as_str())?,
            None if location.starts_with('/') => location,
            None => return None,
        };
        let rest = path.strip_prefix(self.base_path())?;
        if !rest.is_empty() && !rest.starts_with(['/', '?', '#']) {
            return None;
        }
        format!("{}{rest}", self.prefix).parse().ok()
    }
}

/// Removes the headers that apply to one connection, except for a request to upgrade it.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let upgrade = headers.get(UPGRADE).cloned();
    let connection = Vec::from_iter(headers.get_all(CONNECTION).iter().cloned());
    let named = connection
        .iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','));
    // hyper decodes and encodes chunks itself, as `Transfer-Encoding` says.
    let always = ["connection", "keep-alive", "proxy-authorization", "te"];
    for name in named.chain(always) {
        headers.remove(name.trim());
    }
    if let Some(protocol) = upgrade {
        headers.insert(UPGRADE, protocol);
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
}

/// Copies bytes both ways between two upgraded connections, until they close.
async fn tunnel(client: OnUpgrade, backend: OnUpgrade) -> Result<(), BoxError> {
    let (client, backend) = tokio::try_join!(client, backend)?;
    tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(backend)).await?;
    Ok(())
}
