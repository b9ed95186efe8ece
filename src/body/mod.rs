//! The bodies that cross the layer.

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

/// Data that is `Bytes` already is not copied.
pub(crate) fn poll_bytes<B: Body>(
    body: Pin<&mut B>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
    body.poll_frame(cx)
        .map_ok(|frame| frame.map_data(|mut data| data.copy_to_bytes(data.remaining())))
}
