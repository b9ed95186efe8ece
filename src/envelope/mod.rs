//! The life of an envelope: read, decode, check, dispatch, encode.

mod check;
mod guard;
mod read;
#[cfg(feature = "tokio")]
mod stream;
mod whole;

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::Either;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use tracing::{Instrument, Span};

pub use check::DecodedBatch;

use crate::body::ResponseBody;
use crate::bounds::{Inner, SendBody};
use crate::call::{Calls, Plan, Preparer};
use crate::config::Config;
use crate::dispatch::{Dispatcher, Groups, Launcher, Schedule, launcher};
use crate::endpoint::Match;
use crate::error::Refusal;
use crate::format::{Head, Reply};
use crate::time::Deadline;

pub(crate) async fn serve<S, ReqBody, ResBody>(
    config: Arc<Config>,
    found: Match,
    mut inner: S,
    request: Request<ReqBody>,
) -> Result<Response<ResponseBody<ResBody>>, S::Error>
where
    S: Inner<ReqBody, ResBody>,
    ReqBody: SendBody,
    ResBody: SendBody,
{
    let deadline = Deadline::default().or_after(config.timeout);
    let codec = config.endpoints.get(found).codec();
    let (envelope, body) = request.into_parts();
    let declared = read::declared_length(&envelope, &body);
    let limit = config.max_request_bytes;
    // A body that may be the app's is read first, and no rule of the layer's applies until then.
    let body = if found.needs_body() {
        match read::read(body, declared, limit).await {
            Ok(read) if !codec.is_batch(Head::of(&envelope), &read.bytes) => {
                poll_fn(|cx| inner.poll_ready(cx)).await?;
                let response = inner
                    .call(Request::from_parts(envelope, read.replay()))
                    .await?;
                return Ok(response.map(ResponseBody::original));
            }
            read => Either::Left(std::future::ready(read)),
        }
    } else {
        Either::Right(read::read(body, declared, limit))
    };
    let span = tracing::info_span!(
        "batch",
        format = codec.name(),
        calls = tracing::field::Empty
    );
    let batch = async {
        guard::admit(&config, found, &envelope)?;
        if declared > limit {
            return Err(read::too_large(limit));
        }
        let Some(read) = deadline.race(body).await else {
            let message = "the deadline passed before the whole batch had arrived";
            return Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, message));
        };
        let body = read?.whole(limit)?;
        let launch = launcher(inner, config.max_response_bytes);
        let (dispatcher, reply) = decode(&config, found, envelope, body, launch, deadline).await?;
        let service = std::any::type_name::<S>();
        #[cfg(feature = "tokio")]
        let (dispatcher, reply) = match stream::start(&config, dispatcher, reply, service) {
            std::ops::ControlFlow::Break(response) => return Ok(response),
            std::ops::ControlFlow::Continue(whole) => whole,
        };
        Ok(whole::encode(dispatcher, reply, service).await)
    };
    let served: Result<_, Refusal> = batch.instrument(span.clone()).await;
    Ok(served.unwrap_or_else(|refusal| {
        // The message is left out, as it may quote the client.
        let status = refusal.status().as_u16();
        span.in_scope(|| tracing::info!(status, kind = refusal.kind(), "a batch was refused"));
        codec.refuse(refusal).into_response()
    }))
}

/// Settles all that concerns the envelope. No call has run when this returns.
async fn decode(
    config: &Arc<Config>,
    found: Match,
    envelope: Parts,
    body: Bytes,
    launch: Launcher,
    deadline: Deadline,
) -> Result<(Dispatcher, Reply), Refusal> {
    let codec = config.endpoints.get(found).codec();
    let mut plan = Plan::new(config.max_calls, config.max_request_bytes);
    let reply = codec.decode(Head::of(&envelope), &body, &mut plan)?;
    if plan.calls.is_empty() {
        return Err(Refusal::malformed_batch("the batch has no calls"));
    }
    Span::current().record("calls", plan.calls.len());
    let schedule = Schedule::new(plan.calls.len(), &plan.waits)?;
    let preparer = Preparer::new(Arc::clone(config), found, Arc::new(envelope), &mut plan)?;
    let (order, groups) = (plan.order, Groups::new(&mut plan, deadline));
    let mut calls = Calls::new(plan, preparer);
    check::run(config, &mut calls, deadline).await?;
    let config = Arc::clone(config);
    let dispatcher = Dispatcher::new(config, calls, order, schedule, groups, launch, deadline);
    Ok((dispatcher, reply))
}
