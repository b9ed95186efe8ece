//! The life of one gathered batch, in a task of its own so that no caller's fate is another's.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::{Either, select};
use http::{Request, Response};
use http_body::Body;
use tokio::sync::mpsc;
use tower_service::Service;

use super::body::GatherBody;
use super::queue::{Caller, Member, Queue, Reply};
use crate::client::error::Error;
use crate::client::request::BatchRequest;
use crate::error::BoxError;
use crate::runtime::Deadline;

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

    // The batch goes on filling while it has to wait.
    let _in_flight = queue.batches.acquire().await;
    let ready = poll_fn(|cx| service.poll_ready(cx).map_err(Error::not_ready)).await;
    arriving.close();
    members.extend(std::iter::from_fn(|| arriving.try_recv().ok()));
    members.retain(|member| !member.caller.reply.is_closed());
    if ready.is_ok() && members.len() <= 1 {
        if let Some(Member { call, caller }) = members.pop() {
            let _ = caller.reply.send(Reply::Alone(Box::new(call)));
        }
        return;
    }

    let mut batch = queue.settings.template.clone();
    let mut callers: Vec<_>;
    (batch.calls, callers) = members
        .into_iter()
        .map(|member| (member.call, member.caller))
        .unzip();
    let sent = pin!(async {
        ready?;
        send(&batch, service).await
    });
    // If nobody waits any more, a server that hangs must not keep the batch's place.
    let answers = match select(sent, poll_fn(|cx| poll_all_gone(&mut callers, cx))).await {
        Either::Left((answers, _)) => answers,
        Either::Right(_) => return,
    };
    reply(callers, answers);
}

async fn send<S, B>(
    batch: &BatchRequest,
    mut service: S,
) -> Result<Vec<Option<Response<Bytes>>>, Error>
where
    S: Service<Request<GatherBody>, Response = Response<B>, Error: Into<BoxError>>,
    B: Body<Error: Into<BoxError>>,
{
    let request = batch.to_request()?.map(GatherBody::streaming);
    let response = service.call(request).await.map_err(Error::transport)?;
    drop(service);
    batch.answers(response).await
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

fn reply(callers: Vec<Caller>, mut answers: Result<Vec<Option<Response<Bytes>>>, Error>) {
    let unanswered = || Error::new("the batch's answer has nothing in its slot").after_sending();
    for (index, caller) in callers.into_iter().enumerate() {
        let answer = match &mut answers {
            Ok(answers) => answers[index].take().ok_or_else(unanswered),
            Err(error) => Err(error.clone()),
        };
        let _ = caller.reply.send(Reply::Answer(answer));
    }
}
