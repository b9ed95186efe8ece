//! A catalogue in the style of Amazon's E-Commerce Service. Its handlers know only single
//! requests, and its signature check works on batches too.

use axum::Router;
use axum::extract::{Query, Request};
use axum::http::{HeaderValue, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use std::collections::HashMap;
use tower_http::set_header::SetResponseHeaderLayer;
use tower_http_batch::{BatchLayer, CallInfo, RouterExt, format};

fn lookup(id: Option<&str>) -> (StatusCode, String) {
    let title = match id {
        Some("1") => "Teapot",
        Some("2") => "Café &amp; cup",
        _ => {
            let error = "<Error><Code>NoSuchItem</Code><Message>No such item</Message></Error>";
            return (
                StatusCode::NOT_FOUND,
                format!(r#"<Errors xmlns="urn:catalogue">{error}</Errors>"#),
            );
        }
    };
    let items = format!("<Items><Title>{title}</Title></Items>");
    (
        StatusCode::OK,
        format!(r#"<ItemLookupResponse xmlns="urn:catalogue">{items}</ItemLookupResponse>"#),
    )
}

async fn query(Query(parameters): Query<HashMap<String, String>>) -> impl IntoResponse {
    let (status, xml) = lookup(parameters.get("ItemId").map(String::as_str));
    (status, [(header::CONTENT_TYPE, "text/xml")], xml)
}

async fn soap(body: String) -> Result<impl IntoResponse, StatusCode> {
    let request = roxmltree::Document::parse(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let id = request
        .descendants()
        .find(|node| node.has_tag_name("ItemId"));
    let (status, xml) = lookup(id.and_then(|id| id.text()));
    let xml = format!(
        r#"<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>{xml}</s:Body></s:Envelope>"#
    );
    Ok((status, [(header::CONTENT_TYPE, "text/xml")], xml))
}

/// Amazon's signature version 2. A real service has a secret for each key, and checks the time.
fn signer(host: &str, uri: &Uri) -> Hmac<Sha256> {
    let mut pairs: Vec<_> = uri.query().unwrap_or_default().split('&').collect();
    pairs.retain(|pair| !pair.starts_with("Signature="));
    pairs.sort_by_key(|pair| pair.split('=').next());
    let mac = Hmac::new_from_slice(b"dummy-secret").expect("HMAC takes any key");
    mac.chain_update(format!("GET\n{host}\n{}\n{}", uri.path(), pairs.join("&")))
}

async fn verify(request: Request, next: Next) -> Response {
    // The client signed the whole batch, not the call that was made from it.
    let uri = request
        .extensions()
        .get()
        .map_or(request.uri(), CallInfo::batch_uri);
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| host.to_str().ok());
    let signature = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
        .find(|(name, _)| name == "Signature")
        .and_then(|(_, signature)| BASE64_STANDARD.decode(&*signature).ok());
    match signer(host.unwrap_or_default(), uri).verify_slice(&signature.unwrap_or_default()) {
        Ok(()) => next.run(request).await,
        Err(_) => (StatusCode::FORBIDDEN, "The signature does not match").into_response(),
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let batches = BatchLayer::empty()
        .endpoint("/onca/xml", format::Query::ecs())
        .endpoint("/onca/soap", format::Soap::ecs());
    let app = Router::new()
        .route("/onca/xml", get(query).layer(middleware::from_fn(verify)))
        .route("/onca/soap", post(soap))
        .with_batch(batches)
        // The client bottlenose fails on a response without this header.
        .layer(SetResponseHeaderLayer::if_not_present(
            header::CONTENT_ENCODING,
            HeaderValue::from_static("identity"),
        ));

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let host = listener.local_addr()?.to_string();
    let uri = "/onca/xml?Operation=ItemLookup&ItemLookup.1.ItemId=1&ItemLookup.2.ItemId=9";
    let signature = BASE64_STANDARD.encode(signer(&host, &uri.parse()?).finalize().into_bytes());
    println!(
        "curl 'http://{host}{uri}&Signature={}'",
        signature.replace('+', "%2B")
    );
    Ok(axum::serve(listener, app).await?)
}
