//! Answers once all calls have ended.

use std::future::poll_fn;
use std::sync::Arc;

use http::Response;

use super::cookies;
use crate::body::ResponseBody;
use crate::dispatch::Dispatcher;
use crate::format::{Reply, Slot};
use crate::wire::Writer;

/// Runs all calls, and encodes each slot as soon as it can be, which frees its answer early.
pub(super) async fn encode<B>(
    mut dispatcher: Dispatcher,
    reply: Reply,
    forward_cookies: bool,
) -> Response<ResponseBody<B>> {
    let (mut head, mut encoder) = reply.into_parts();
    let batch = Arc::clone(dispatcher.batch());
    let mut out = Writer::expecting(batch.ids.len().saturating_mul(256));
    while let Some((index, mut outcome)) = poll_fn(|cx| dispatcher.poll_next(cx)).await {
        if let Some(answer) = outcome.answer_mut().filter(|_| forward_cookies) {
            cookies::forward(&mut answer.headers, &mut head.headers);
        }
        let id = batch.ids.get(index);
        encoder.slot(Slot { index, id }, outcome, &mut out);
    }
    encoder.finish(&mut head, &mut out).await;
    Response::from_parts(head, ResponseBody::whole(out.take()))
}
