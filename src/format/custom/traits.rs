//! What the user implements.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use http::{Method, Response};
use mime::Mime;

use super::list::CallList;
use crate::error::Refusal;
use crate::format::head::Head;

/// A batch format that is not built in.
///
/// It only translates. The layer still applies its limits, inheritance, pinned headers, the
/// cross-site guard, checks, deadlines and tracing. A panic in a method gives status 500.
pub trait CustomFormat: Send + Sync + 'static {
    /// What [`decode`](Self::decode) has to tell [`encode`](Self::encode), such as the calls' ids.
    type State: Send + 'static;

    /// The types of the envelopes that it reads, which may be ranges such as `text/*`. Parameters
    /// are not compared. This is asked once.
    fn media_types(&self) -> Vec<Mime>;

    /// The methods that its envelopes have. The default is POST. This is asked once.
    ///
    /// Requests with other methods are the app's. A GET envelope needs no `Content-Type`. Any site
    /// can send one, so the layer refuses each call in it that is not a GET or a HEAD.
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

    /// Makes the response of the `slots`, one for each call and in their order.
    ///
    /// Where the layer has answered in place of the service, the slot is what
    /// [`refuse`](Self::refuse) made, and has the [`Refusal`] among its extensions.
    fn encode(&self, state: Self::State, slots: Vec<Response<Bytes>>) -> Response<Bytes>;

    /// The answer for a batch or a call that the layer refuses, or `None` for the layer's own JSON.
    ///
    /// The refusal's headers, such as `Retry-After`, are added to it.
    fn refuse(&self, _refusal: &Refusal) -> Option<Response<Bytes>> {
        None
    }

    /// Whether the app serves those methods at the endpoint's path too. This is asked once.
    ///
    /// If so, other media types are left to the app, and [`is_batch`](Self::is_batch) decides on
    /// the rest.
    fn shares_path(&self) -> bool {
        false
    }

    /// Whether a request at a [shared path](Self::shares_path) is a batch. If it is not, the app
    /// gets it whole. `body` is only the start of one that is over the limit, or late.
    fn is_batch(&self, _head: Head<'_>, _body: &[u8]) -> bool {
        true
    }

    /// The format's name in spans and reports. This is asked once.
    fn name(&self) -> &'static str {
        "custom"
    }
}

/// Makes a panic in `work` a 500 that says `message`.
pub(super) fn guarded<T>(message: &str, work: impl FnOnce() -> T) -> Result<T, Refusal> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| {
        tracing::error!("a custom format panicked");
        Refusal::internal(message)
    })
}
