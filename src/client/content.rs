//! The bodies that a call can have.

use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body_util::{BodyExt, Empty, Full};

/// A request body that a call can have.
///
/// It can be `()`, text, bytes, `Full`, `Empty`, or an axum `Body` that is completely in memory. It
/// can also be a `serde_json::Value`, or any serializable value in a `JsonBody`. These last two set
/// `Content-Type` if it is missing.
#[diagnostic::on_unimplemented(
    note = "give the request a body of `()`, text, bytes, `serde_json::Value` or `JsonBody(value)`"
)]
pub trait Content: sealed::Sealed {}

impl<T: sealed::Sealed> Content for T {}

pub(super) mod sealed {
    pub trait Sealed: Sized {
        /// Reads the body into memory. The error says what is wrong with it.
        fn buffer(request: http::Request<Self>) -> Result<http::Request<bytes::Bytes>, String>;
    }
}

macro_rules! content {
    ($($type:ty),+ => |$body:pat_param| $bytes:expr) => {$(
        impl sealed::Sealed for $type {
            fn buffer(request: Request<Self>) -> Result<Request<Bytes>, String> {
                let (head, $body) = request.into_parts();
                Ok(Request::from_parts(head, $bytes))
            }
        }
    )+};
}

content!((), Empty<Bytes> => |_| Bytes::new());
content!(Bytes => |body| body);
content!(String, Vec<u8> => |body| body.into());
content!(&str => |body| body.to_owned().into());
content!(&[u8] => |body| body.to_vec().into());
content!(Full<Bytes> => |body| collect(body)?);
#[cfg(feature = "axum")]
content!(axum::body::Body => |body| collect(body)?);

fn collect(body: impl http_body::Body) -> Result<Bytes, &'static str> {
    let collected = body.collect().now_or_never().and_then(Result::ok);
    Ok(collected
        .ok_or("is a stream that has not ended: collect it first")?
        .to_bytes())
}

/// A value that is sent as JSON.
///
/// ```
/// use tower_http_batch::client::{BatchRequest, JsonBody};
///
/// #[derive(serde::Serialize)]
/// struct Item { name: &'static str }
///
/// let batch = BatchRequest::json("/batch").post("/items", JsonBody(Item { name: "kettle" }));
/// ```
#[cfg(feature = "json")]
#[derive(Clone, Copy, Debug)]
pub struct JsonBody<T>(pub T);

#[cfg(feature = "json")]
impl<T: serde::Serialize> sealed::Sealed for JsonBody<T> {
    fn buffer(request: Request<Self>) -> Result<Request<Bytes>, String> {
        let (mut head, JsonBody(value)) = request.into_parts();
        let body = serde_json::to_vec(&value).map_err(|error| format!("is not JSON: {error}"))?;
        let json = http::HeaderValue::from_static(crate::wire::media::JSON);
        head.headers
            .entry(http::header::CONTENT_TYPE)
            .or_insert(json);
        Ok(Request::from_parts(head, body.into()))
    }
}

#[cfg(feature = "json")]
impl sealed::Sealed for serde_json::Value {
    fn buffer(request: Request<Self>) -> Result<Request<Bytes>, String> {
        JsonBody::buffer(request.map(JsonBody))
    }
}
