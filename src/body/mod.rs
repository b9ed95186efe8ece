//! The request and response bodies that pass through the layer.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame};

mod payload;
mod request;
mod response;

#[cfg(feature = "json")]
pub(crate) use payload::Deferred;
pub use payload::Payload;
pub(crate) use payload::compact;
pub use request::RequestBody;
pub use response::ResponseBody;

/// Polls the next frame of any body as `Bytes`. Data that already is `Bytes` is not copied.
pub(crate) fn poll_bytes<B: Body>(
    body: Pin<&mut B>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
    body.poll_frame(cx)
        .map_ok(|frame| frame.map_data(|mut data| data.copy_to_bytes(data.remaining())))
}
