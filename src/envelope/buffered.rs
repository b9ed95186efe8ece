//! Sends the response to a batch once all its calls have ended.

use std::future::poll_fn;
use std::sync::Arc;

use http::Response;

use super::caching::Caching;
use super::cookies::Cookies;
use crate::body::Payload;
use crate::dispatch::Dispatcher;
use crate::format::{Reply, Slot};
use crate::wire::Writer;

/// What the response's head takes over from the calls' responses.
pub(super) struct HeadersFromCalls {
    pub(super) cookies: bool,
    pub(super) caching: Option<Caching>,
}

/// Runs all calls, and encodes each slot as soon as it can be, which frees its response early.
pub(super) async fn encode(
    mut dispatcher: Dispatcher,
    reply: Reply,
    mut from_calls: HeadersFromCalls,
) -> Response<Payload> {
    let (mut head, mut encoder) = reply.into_parts();
    let batch = Arc::clone(dispatcher.batch());
    let mut out = Writer::expecting(batch.ids.len().saturating_add(1).saturating_mul(256));
    let mut cookies = from_calls
        .cookies
        .then(|| Cookies::new(dispatcher.calls_mut().record_paths()));
    while let Some((index, mut outcome)) = poll_fn(|cx| dispatcher.poll_next(cx)).await {
        if let Some(caching) = &mut from_calls.caching {
            caching.add(&outcome);
        }
        if let (Some(cookies), Some(response)) = (&mut cookies, outcome.response_mut()) {
            cookies.take(
                &mut response.headers,
                dispatcher.run_order(index),
                dispatcher.calls_mut().path(index),
            );
        }
        let id = batch.ids.get(index);
        encoder.slot(Slot { index, id }, outcome, &mut out);
    }
    drop(dispatcher);
    if let Some(cookies) = cookies {
        cookies.write(&mut head.headers);
    }
    encoder.finish(&mut head, &mut out).await;
    if let Some(caching) = from_calls.caching {
        caching.write(&mut head.headers);
    }
    Response::from_parts(head, out.take())
}
