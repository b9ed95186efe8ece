//! The life of one gathered batch. It has a task of its own, so that no caller depends on another.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use http::header::{ACCEPT, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Body;
use tower_service::Service;

use super::batch::Reply;
use super::body::GatherBody;
use super::callers::Callers;
use super::credentials::{Credentials, belongs_to_all};
use super::endpoint::NO_ENDPOINT;
use super::queue::{Lane, NewBatch, Queue};
use crate::client::call::OutgoingCall;
use crate::client::error::{Error, has_error_type};
use crate::client::format::Format;
use crate::client::receive::receive;
use crate::client::request::BatchRequest;
use crate::error::BoxError;
use crate::runtime::Deadline;
use crate::wire::list;
use crate::wire::media::MediaType;
use crate::wire::preferences::{ACCEPT_ANY_ORDER, CONTINUE_ON_ERROR, preference};

/// How long to wait for the end of a response once every caller has its result. An HTTP/1
/// connection can be used again only if its response was read to the end.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

const REJECTED: &str = "the server has rejected its batch";

pub(super) async fn run<S, B>(NewBatch { lane, batch }: NewBatch, mut service: S)
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let wait = Deadline::after(Some(lane.queue.settings.wait));
    wait.race(batch.until_closed()).await;

    // The batch goes on filling while it waits for others in flight. A lone request does not wait.
    let prepare = async {
        let permit = Arc::clone(&lane.batches).acquire_owned().await;
        poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await?;
        Ok(permit.expect("the semaphore is never closed"))
    };
    let prepared = match select(pin!(batch.until_at_most_one_waits()), pin!(prepare)).await {
        Either::Left(_) => None,
        Either::Right((prepared, _)) => Some(prepared),
    };
    let (keys, calls) = batch.close();
    let mut callers = Callers {
        batch: &batch,
        keys,
        cookies: Vec::new(),
    };
    match prepared {
        Some(Err(error)) => return callers.give_all(&Err(error)),
        Some(Ok(_)) if lane.queue.is_paused() => return callers.send_all_alone(NO_ENDPOINT),
        Some(Ok(permit)) if calls.len() > 1 => batch.hold(permit),
        _ => return callers.send_all_alone("no other request came"),
    }

    // The exchange is dropped when its last caller has gone, which lets the server stop too.
    let request = build(&lane, calls);
    let exchange = pin!(exchange(&lane.queue, &request, service, &mut callers));
    if let Either::Right((_, rest)) = select(exchange, pin!(batch.until_nobody_waits())).await {
        if !batch.has_lost_a_caller() {
            Deadline::after(Some(DRAIN_TIMEOUT)).race(rest).await;
        }
    }
}

fn build(lane: &Lane, calls: Vec<OutgoingCall>) -> BatchRequest {
    let mut batch = lane.queue.settings.template.clone();
    lane.credentials.put_on(&mut batch.headers);
    if batch.format.is_odata() {
        continue_after_errors(&mut batch.headers);
    }
    // A session layer on the server saves when the head leaves, which would be too early for a write.
    let has_writes = calls.iter().any(OutgoingCall::may_write);
    if batch.format == Format::Multipart && !has_writes {
        let any_order = HeaderValue::from_static(ACCEPT_ANY_ORDER);
        batch.headers.entry(ACCEPT).or_insert(any_order);
    }
    batch.calls = calls;
    batch
}

/// Asks an OData server to continue after an error, because one caller's error must not stop another's
/// call.
fn continue_after_errors(envelope: &mut HeaderMap) {
    let is_other = |item: &&[u8]| {
        let (name, _) = preference(item);
        !CONTINUE_ON_ERROR
            .iter()
            .any(|own| name.eq_ignore_ascii_case(own.as_bytes()))
    };
    let values = envelope.get_all("prefer").iter();
    let mut items: Vec<_> = values
        .flat_map(|value| list(value.as_bytes()))
        .filter(is_other)
        .collect();
    // This is OData 4.0's spelling, which 4.01 accepts.
    items.push(b"odata.continue-on-error");
    if let Ok(value) = HeaderValue::from_bytes(&items.join(&b", "[..])) {
        envelope.insert("prefer", value);
    }
}

/// Sends the batch, and replies to each of its callers.
async fn exchange<S, B>(
    queue: &Queue,
    batch: &BatchRequest,
    mut service: S,
    callers: &mut Callers<'_>,
) where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let owners = callers.batch.own_credentials();
    let mut is_web_page = false;
    let send_and_receive = async {
        let request = batch.to_request()?.map(GatherBody::streaming);
        let mut response = service.call(request).await.map_err(Error::transport)?;
        drop(service);
        is_web_page =
            response.status().is_success() && MediaType::of(response.headers()).is("text/html");
        callers.cookies = take_cookies(queue, &owners, response.headers_mut());
        let limit = queue.settings.max_response_bytes;
        let give = |index, slot| callers.give_slot(index, slot);
        receive(&batch.sent()?, response, limit, give).await
    };
    let result = send_and_receive.await;
    match result {
        Ok(()) => {
            let error = Error::new("the batch's answer has nothing in its slot");
            callers.give_all(&Err(error.after_sending()));
        }
        // The inner service has followed a redirect, for example to a login page.
        Err(error) if is_web_page => callers.send_reads_alone(REJECTED, &error),
        Err(error) => fail(queue, callers, error),
    }
}

/// Takes the cookies out of the envelope's `response`, and returns those that its callers may have.
fn take_cookies(
    queue: &Queue,
    callers: &[Credentials],
    response: &mut HeaderMap,
) -> Vec<HeaderValue> {
    let mut cookies = Vec::new();
    for cookie in response.get_all(SET_COOKIE) {
        if !queue.settings.mixes_credentials && belongs_to_all(cookie, callers) {
            cookies.push(cookie.clone());
        } else {
            queue.warn_once_of_dropped_cookie();
        }
    }
    response.remove(SET_COOKIE);
    cookies
}

/// Replies to the callers that have got no slot because of `error`.
fn fail(queue: &Queue, callers: &Callers<'_>, error: Error) {
    let Some(response) = error.refusal() else {
        return callers.give_all(&Err(error));
    };
    let status = response.status().as_u16();
    tracing::debug!(status, "a gathered batch was rejected");
    match status {
        300..400 => callers.send_reads_alone(REJECTED, &error),
        _ if error.may_have_run() => callers.give_all(&Err(error)),
        400 if has_error_type(response.body(), "TooManyCalls") => {
            queue.lower_max_calls(callers.keys.len() / 2);
            callers.reply_to_all(Reply::Again);
        }
        // Only `TooManyBatches` gets here, because after any other 503 the calls may have run.
        503 => callers.reply_to_all(Reply::Busy),
        401 | 403 | 413 | 415 => callers.send_all_alone(REJECTED),
        404 | 405 => {
            queue.pause();
            callers.send_all_alone(REJECTED);
        }
        // The callers' own layers know how to wait and try again.
        429 => callers.give_all(&Ok(response.clone())),
        _ => callers.send_reads_alone(REJECTED, &error),
    }
}
