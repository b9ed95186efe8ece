use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body_util::{BodyExt, Empty, Full};

/// A request body that a call can have.
///
/// It is `()`, text, bytes, `Full`, `Empty`, an axum `Body` that is all there, or a
/// `serde_json::Value`, which sets a missing `Content-Type`.
#[diagnostic::on_unimplemented(
    note = "give the request a body of `()`, text, bytes or `serde_json::Value`"
)]
pub trait Content: sealed::Sealed {}

impl<T: sealed::Sealed> Content for T {}

pub(super) mod sealed {
    pub trait Sealed: Sized {
        /// `None` if the body would have to be waited for, or is broken.
        fn buffer(request: http::Request<Self>) -> Option<http::Request<bytes::Bytes>>;
    }
}

macro_rules! content {
    ($($type:ty),+ => |$body:pat_param| $bytes:expr) => {$(
        impl sealed::Sealed for $type {
            fn buffer(request: Request<Self>) -> Option<Request<Bytes>> {
                let (head, $body) = request.into_parts();
                Some(Request::from_parts(head, $bytes))
            }
        }
    )+};
}

content!((), Empty<Bytes> => |_| Bytes::new());
content!(Bytes => |body| body);
content!(String, Vec<u8> => |body| body.into());
content!(&str => |body| body.to_owned().into());
content!(&[u8] => |body| body.to_vec().into());
content!(Full<Bytes> => |body| body.collect().now_or_never()?.ok()?.to_bytes());
#[cfg(feature = "axum")]
content!(axum::body::Body => |body| body.collect().now_or_never()?.ok()?.to_bytes());

#[cfg(feature = "json")]
impl sealed::Sealed for serde_json::Value {
    fn buffer(mut request: Request<Self>) -> Option<Request<Bytes>> {
        let json = http::HeaderValue::from_static(crate::wire::media::JSON);
        request
            .headers_mut()
            .entry(http::header::CONTENT_TYPE)
            .or_insert(json);
        Some(request.map(|value| value.to_string().into()))
    }
}
