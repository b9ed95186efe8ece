//! Answers once all calls have ended.

use std::future::poll_fn;
use std::sync::Arc;

use http::Response;

use crate::body::ResponseBody;
use crate::dispatch::Dispatcher;
use crate::format::{Reply, Slot};
use crate::wire::Writer;

/// Runs all calls, and encodes each slot as soon as it can be, which frees its answer early.
#[cfg_attr(not(feature = "axum"), allow(unused_variables))]
pub(super) async fn encode<B>(
    mut dispatcher: Dispatcher,
    reply: Reply,
    service: &'static str,
) -> Response<ResponseBody<B>> {
    let (head, mut encoder) = reply.into_parts();
    let batch = Arc::clone(dispatcher.batch());
    let mut out = Writer::expecting(batch.ids.len().saturating_mul(256));
    let mut write = |index, outcome| {
        let id = batch.ids.get(index);
        encoder.slot(Slot { index, id }, outcome, &mut out);
    };
    #[cfg(feature = "axum")]
    let mut placement = crate::axum::Placement::new(service);
    while let Some((index, outcome)) = poll_fn(|cx| dispatcher.poll_next(cx)).await {
        #[cfg(feature = "axum")]
        placement.pass(index, outcome, &mut write);
        #[cfg(not(feature = "axum"))]
        write(index, outcome);
    }
    #[cfg(feature = "axum")]
    placement.finish(&mut write);
    encoder.finish(&mut out);
    Response::from_parts(head, ResponseBody::whole(out.take()))
}
