//! The life of one gathered batch, in a task of its own so that no caller's fate is another's.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Body;
use tokio::sync::mpsc;
use tower_service::Service;

use super::body::GatherBody;
use super::queue::{Caller, Member, Queue, Reply};
use super::sort::NO_ENDPOINT;
use crate::client::answers::Answers;
use crate::client::call::Call;
use crate::client::error::Error;
use crate::client::request::BatchRequest;
use crate::error::BoxError;
use crate::runtime::Deadline;
use crate::wire::list;
use crate::wire::prefer::{CONTINUE_ON_ERROR, preference};

/// An extension on each response whose request has travelled in a batch, and on no other.
#[derive(Clone, Copy, Debug)]
pub struct Gathered {
    batch_size: usize,
}

impl Gathered {
    /// The number of calls in that batch.
    pub fn batch_size(&self) -> usize {
        self.batch_size
    }
}

const LONE: &str = "no other request came";

pub(super) async fn run<S, B>(
    queue: Arc<Queue>,
    mut arriving: mpsc::UnboundedReceiver<Member>,
    mut service: S,
) where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let mut members = Vec::new();
    let until_full = async { while arriving.recv_many(&mut members, usize::MAX).await > 0 {} };
    Deadline::after(Some(queue.settings.wait))
        .race(until_full)
        .await;

    // A lone request waits for no batch's place.
    take_arrived(&mut members, &mut arriving);
    if members.len() <= 1 {
        arriving.close();
        take_arrived(&mut members, &mut arriving);
    }
    if members.len() <= 1 {
        return send_back(members, LONE);
    }

    // The batch goes on filling while it has to wait.
    let _in_flight = queue.batches.acquire().await;
    let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await;
    arriving.close();
    take_arrived(&mut members, &mut arriving);
    if ready.is_ok() && (members.len() <= 1 || queue.is_paused()) {
        let why = if members.len() <= 1 {
            LONE
        } else {
            NO_ENDPOINT
        };
        return send_back(members, why);
    }

    let mut batch = queue.settings.template.clone();
    if batch.form.is_odata() {
        go_on_after_errors(&mut batch.headers);
    }
    let mut callers: Vec<_>;
    (batch.calls, callers) = members
        .into_iter()
        .map(|member| (member.call, member.caller))
        .unzip();
    let answers = {
        let sent = pin!(async {
            ready?;
            send(&batch, service, queue.settings.max_response_bytes).await
        });
        // If nobody waits any more, a server that hangs must not keep the batch's place.
        match select(sent, poll_fn(|cx| poll_all_gone(&mut callers, cx))).await {
            Either::Left((answers, _)) => answers,
            Either::Right(_) => return,
        }
    };
    match answers {
        Ok(answers) => reply(callers, answers),
        Err(error) => reply_to_failure(&queue, callers, batch.calls, &error),
    }
}

/// Adds those that have arrived, and drops those whose callers have gone.
fn take_arrived(members: &mut Vec<Member>, arriving: &mut mpsc::UnboundedReceiver<Member>) {
    members.extend(std::iter::from_fn(|| arriving.try_recv().ok()));
    members.retain(|member| !member.caller.reply.is_closed());
}

fn send_back(members: impl IntoIterator<Item = Member>, why: &'static str) {
    for Member { call, caller } in members {
        let _ = caller.reply.send(Reply::Alone(Box::new(call), why));
    }
}

/// The callers are strangers to each other, so one's error must not stop another's call.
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

async fn send<S, B>(batch: &BatchRequest, mut service: S, limit: usize) -> Result<Answers, Error>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let request = batch.to_request()?.map(GatherBody::streaming);
    let response = service.call(request).await.map_err(Error::transport)?;
    drop(service);
    batch.answers(response, limit).await
}

fn poll_all_gone(callers: &mut [Caller], cx: &mut Context<'_>) -> Poll<()> {
    for caller in callers
        .iter_mut()
        .filter(|caller| !caller.reply.is_closed())
    {
        ready!(caller.reply.poll_closed(cx));
    }
    Poll::Ready(())
}

fn reply(callers: Vec<Caller>, Answers { of_calls, fault }: Answers) {
    let batch_size = callers.len();
    let empty = || Error::new("the batch's answer has nothing in its slot").after_sending();
    for (caller, answer) in callers.into_iter().zip(of_calls) {
        let answer =
            answer.and_then(|answer| answer.ok_or_else(|| fault.clone().unwrap_or_else(empty)));
        let answer = answer.map(|answer| finish(answer, batch_size));
        let _ = caller.reply.send(Reply::Answer(answer));
    }
}

fn reply_to_failure(queue: &Queue, callers: Vec<Caller>, calls: Vec<Call>, error: &Error) {
    let refusal = error.refusal().filter(|_| !error.may_have_run());
    let answer = match refusal.map(|refusal| (refusal, refusal.status().as_u16())) {
        Some((_, status @ (401 | 403 | 404 | 405 | 413 | 415))) => {
            if matches!(status, 404 | 405) {
                queue.pause();
            }
            tracing::debug!(status, "a gathered batch was refused");
            let members = calls.into_iter().zip(callers);
            let members = members.map(|(call, caller)| Member { call, caller });
            return send_back(members, "the server has refused its batch");
        }
        // The callers' own layers know how to wait and try again.
        Some((refusal, 429 | 503)) => Ok(finish(refusal.clone(), callers.len())),
        _ => Err(error.clone()),
    };
    for caller in callers {
        let _ = caller.reply.send(Reply::Answer(answer.clone()));
    }
}

fn finish(mut answer: Response<Bytes>, batch_size: usize) -> Response<Bytes> {
    // A server that writes a JSON body into its batch anew may leave the old length.
    let length = answer.body().len();
    if let Some(stated) = answer.headers_mut().get_mut(CONTENT_LENGTH) {
        *stated = length.into();
    }
    answer.extensions_mut().insert(Gathered { batch_size });
    answer
}
