//! The life of one gathered batch. It has a task of its own, so that no caller depends on another.

use std::future::poll_fn;

use http::header::{ACCEPT, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Body;
use tokio::sync::mpsc::UnboundedReceiver;
use tower_service::Service;

use super::body::GatherBody;
use super::callers::Callers;
use super::queue::{Member, NewBatch, Queue, Reply, Ticket};
use super::receive::receive;
use super::sort::NO_ENDPOINT;
use crate::client::call::Call;
use crate::client::error::Error;
use crate::client::format::Format;
use crate::client::request::BatchRequest;
use crate::error::BoxError;
use crate::model::is_write;
use crate::runtime::Deadline;
use crate::wire::list;
use crate::wire::preferences::{ACCEPT_ANY_ORDER, CONTINUE_ON_ERROR, preference};

const LONE: &str = "no other request came";

pub(super) async fn run<S, B>(
    NewBatch {
        mut arriving,
        ticket,
    }: NewBatch,
    mut service: S,
) where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let queue = &ticket.queue;
    let mut members = Vec::new();
    let until_full = take_all(&mut members, &mut arriving);
    Deadline::after(Some(queue.settings.wait))
        .race(until_full)
        .await;

    // A lone request does not wait for the batches in flight.
    members.extend(std::iter::from_fn(|| arriving.try_recv().ok()));
    members.retain(Member::is_waiting);
    if members.len() <= 1 {
        close(&mut members, &mut arriving).await;
    }
    if members.len() <= 1 {
        return send_back(members, LONE);
    }

    // The batch goes on filling while it has to wait.
    let _in_flight = ticket.batches.acquire().await;
    let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await;
    close(&mut members, &mut arriving).await;
    if ready.is_ok() && members.len() <= 1 {
        return send_back(members, LONE);
    }
    if ready.is_ok() && queue.is_paused() {
        return send_back(members, NO_ENDPOINT);
    }

    let (calls, callers) = members
        .into_iter()
        .map(|member| (member.call, member.caller))
        .unzip();
    let batch = build(&ticket, calls);
    let mut callers = Callers::new(&batch.calls, callers);
    let result = match ready {
        Ok(()) => exchange(&ticket, &batch, service, &mut callers).await,
        Err(error) => Err(error),
    };
    if let Err(error) = result {
        fail(queue, &mut callers, error);
    }
}

/// Takes the requests that arrive until the batch is full or closed.
async fn take_all(members: &mut Vec<Member>, arriving: &mut UnboundedReceiver<Member>) {
    while arriving.recv_many(members, usize::MAX).await > 0 {}
}

/// Lets no more requests join, and drops those whose callers have gone.
///
/// A request that another thread is adding at this moment arrives only after `close` has returned.
/// `try_recv` would miss it, so this receives until the channel ends.
async fn close(members: &mut Vec<Member>, arriving: &mut UnboundedReceiver<Member>) {
    arriving.close();
    take_all(members, arriving).await;
    members.retain(Member::is_waiting);
}

fn send_back(members: Vec<Member>, why: &'static str) {
    for Member { call, caller } in members {
        let _ = caller.reply.send(Reply::Alone(Box::new(call), why));
    }
}

fn build(ticket: &Ticket, calls: Vec<Call>) -> BatchRequest {
    let mut batch = ticket.queue.settings.template.clone();
    ticket.credentials.put_on(&mut batch.headers);
    if batch.format.is_odata() {
        go_on_after_errors(&mut batch.headers);
    }
    // A session layer on the server saves when the head leaves, which would be too early for a write.
    let has_writes = calls.iter().any(|call| is_write(call.request.method()));
    if batch.format == Format::Multipart && !has_writes {
        let any_order = HeaderValue::from_static(ACCEPT_ANY_ORDER);
        batch.headers.entry(ACCEPT).or_insert(any_order);
    }
    batch.calls = calls;
    batch
}

/// Asks an OData server to go on after an error, because one caller's error must not stop another's
/// call.
fn go_on_after_errors(envelope: &mut HeaderMap) {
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

/// Sends the batch and hands out its slots. It is dropped when its last caller has gone, so that a
/// server which hangs does not keep the batch's permit.
async fn exchange<S, B>(
    ticket: &Ticket,
    batch: &BatchRequest,
    mut service: S,
    callers: &mut Callers<'_>,
) -> Result<(), Error>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let request = batch.to_request()?.map(GatherBody::streaming);
    let send = async move { service.call(request).await.map_err(Error::transport) };
    let Some(response) = callers.while_wanted(send).await else {
        return Ok(());
    };
    let mut response = response?;

    let headers = response.headers_mut();
    if ticket.credentials.identify_a_user() {
        callers.cookies = headers.get_all(SET_COOKIE).iter().cloned().collect();
    } else if headers.contains_key(SET_COOKIE) {
        tracing::warn!(
            "a `Set-Cookie` on the response to a gathered batch was dropped, because its owner is \
             unknown: send the request that starts a session alone, with `alone_if`"
        );
    }
    headers.remove(SET_COOKIE);

    let limit = ticket.queue.settings.max_response_bytes;
    receive(&batch.sent()?, response, limit, callers).await
}

fn fail(queue: &Queue, callers: &mut Callers<'_>, error: Error) {
    let refusal = error.refusal().filter(|_| !error.may_have_run());
    match refusal.map(|refusal| (refusal, refusal.status().as_u16())) {
        Some((_, status @ (401 | 403 | 404 | 405 | 413 | 415))) => {
            if matches!(status, 404 | 405) {
                queue.pause();
            }
            tracing::debug!(status, "a gathered batch was refused");
            callers.send_all_back("the server has refused its batch");
        }
        // The callers' own layers know how to wait and try again.
        Some((refusal, 429 | 503)) => callers.give_all(&Ok(refusal.clone())),
        _ => callers.give_all(&Err(error)),
    }
}
