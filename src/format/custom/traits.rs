//! The trait that the user implements.

use bytes::Bytes;
use http::{Method, Response};
use mime::Mime;

use super::list::CallList;
use crate::error::Refusal;
use crate::format::head::Head;

/// A batch format that is not built in.
///
/// A format only translates between its syntax and calls. The layer still applies its limits,
/// inheritance, pinned headers, CSRF protection, checks, deadlines and tracing. A panic in a method
/// gives status 500. See the [manual](crate::manual::custom).
///
/// ```
/// use bytes::Bytes;
/// use http::Response;
/// use tower_http_batch::format::custom::{Call, CallList, CustomFormat, Head, Mime, mime};
/// use tower_http_batch::{BatchLayer, Refusal};
///
/// /// Reads one path from each line, and responds with one status on each line.
/// struct Lines;
///
/// impl CustomFormat for Lines {
///     type State = ();
///
///     fn media_types(&self) -> Vec<Mime> {
///         vec![mime::TEXT_PLAIN]
///     }
///
///     fn decode(&self, _: Head<'_>, body: Bytes, calls: &mut CallList) -> Result<(), Refusal> {
///         for path in String::from_utf8_lossy(&body).lines() {
///             calls.push(Call::new("GET", path))?;
///         }
///         Ok(())
///     }
///
///     fn encode(&self, _: (), slots: Vec<Response<Bytes>>) -> Response<Bytes> {
///         let lines: String = slots.iter().map(|slot| format!("{}\n", slot.status())).collect();
///         Response::new(lines.into())
///     }
/// }
///
/// let layer = BatchLayer::empty().endpoint("/statuses", Lines);
/// ```
#[doc(alias("json-rpc", "trpc"))]
pub trait CustomFormat: Send + Sync + 'static {
    /// The data that [`decode`](Self::decode) passes on to [`encode`](Self::encode), such as the
    /// calls' ids.
    type State: Send + 'static;

    /// Returns the media types of the format's envelopes. They may be ranges such as `text/*`, and
    /// their parameters are not compared. This method is called once.
    fn media_types(&self) -> Vec<Mime>;

    /// Returns the methods of the format's envelopes. The default is POST. This method is called
    /// once.
    ///
    /// Requests with other methods go to the app. A GET envelope needs no `Content-Type`. Any site
    /// can send one, so the layer rejects each call in it that is not a GET or a HEAD.
    fn methods(&self) -> Vec<Method> {
        vec![Method::POST]
    }

    /// Adds the envelope's calls to `calls`. If this fails, none of them runs.
    fn decode(
        &self,
        head: Head<'_>,
        body: Bytes,
        calls: &mut CallList,
    ) -> Result<Self::State, Refusal>;

    /// Builds the batch's response from the `slots`. There is one for each call, in request order.
    /// The layer sets the response's `Content-Length`.
    ///
    /// If the layer has rejected a call, its slot is what [`refuse`](Self::refuse) returned, with
    /// whatever status that has. Such a slot has the [`Refusal`] among its extensions, so look for
    /// that extension to tell it from a handler's response.
    fn encode(&self, state: Self::State, slots: Vec<Response<Bytes>>) -> Response<Bytes>;

    /// Returns the response for a batch or a call that the layer rejects, or `None` to use the
    /// layer's own JSON.
    ///
    /// The layer adds the rejection's headers, such as `Retry-After`, to this response.
    fn refuse(&self, _refusal: &Refusal) -> Option<Response<Bytes>> {
        None
    }

    /// Returns whether the app also serves the format's methods at the endpoint's path. This method
    /// is called once.
    ///
    /// If it does, requests with other media types go to the app, and [`is_batch`](Self::is_batch)
    /// decides about the rest.
    fn shares_path(&self) -> bool {
        false
    }

    /// Returns whether a request at a [shared path](Self::shares_path) is a batch. If it is not,
    /// the app gets the whole request. If the body is over the limit or arrives too late, `body` is
    /// only its start.
    fn is_batch(&self, _head: Head<'_>, _body: &[u8]) -> bool {
        true
    }

    /// Returns the format's name for spans and reports. This method is called once.
    fn name(&self) -> &'static str {
        "custom"
    }
}
