//! The five steps of a batch: read, decode, check, dispatch and encode.

use std::sync::Arc;

use futures_util::StreamExt;
use http::request::Parts;
use http::{Request, Response};
use http_body_util::{BodyStream, StreamBody};
use tracing::{Instrument, Span};

use super::admission::BatchLimit;
use super::buffered::{self, HeadersFromCalls};
use super::caching::{self, Caching};
use super::endpoint::Match;
use super::read::EnvelopeBody;
use super::settings::Settings;
use super::{admission, checks, stream};
use crate::body::{RequestBody, ResponseBody};
use crate::dispatch::{Dispatcher, Inner, Launcher, SendBody, Streaming, launcher};
use crate::error::Refusal;
use crate::format::{Codec, Decoded, Head, Reply};
use crate::model::{Draft, Plan, TestRelay, is_write};
use crate::request::{ApiRule, Calls, EnvelopeContext, PrepareExtensions, RequestBuilder};
use crate::runtime::{Deadline, span_at};
use crate::wire::isolation;
use crate::wire::preferences::accepts_any_order;

pub(crate) enum Served<ReqBody, ResBody> {
    Batch(Response<ResponseBody<ResBody>>),
    /// The body showed that the request is meant for the app.
    NoBatch(Request<RequestBody<ReqBody>>),
}

/// Serves a request whose head matches an endpoint. Its calls go to clones of `inner`.
pub(crate) async fn serve<S, ReqBody, ResBody>(
    settings: &Settings,
    found: Match,
    prepare_extensions: PrepareExtensions,
    inner: S,
    request: Request<ReqBody>,
) -> Served<ReqBody, ResBody>
where
    S: Inner<ReqBody, ResBody>,
    ReqBody: SendBody,
    ResBody: SendBody,
{
    let deadline = Deadline::after(settings.timeout);
    let codec = settings.endpoints.get(found).codec();
    let (head, body) = request.into_parts();
    let mut envelope_body = EnvelopeBody::new(&head, body, settings.limits.request_bytes);

    // A body that may be meant for the app is read first. None of the layer's rules applies until
    // then.
    let shows_batch = |body: &[u8]| codec.is_batch(Head::of(&head), body);
    if found.needs_body() && !envelope_body.is_batch(shows_batch, settings.timeout).await {
        return Served::NoBatch(Request::from_parts(head, envelope_body.replay()));
    }

    let span = span_at!(
        settings.dispatch.span_level,
        "batch",
        format = codec.name(),
        calls = tracing::field::Empty
    );
    let envelope = Envelope {
        settings,
        found,
        codec,
        head: Arc::new(head),
        prepare_extensions,
        deadline,
        span: span.clone(),
    };
    let relay = envelope.head.extensions.get::<TestRelay>();
    let launch = launcher(inner, relay.cloned());
    let served = envelope.serve(envelope_body, launch).instrument(span).await;
    let mut response = served.unwrap_or_else(|refusal| envelope.refuse(refusal));
    if let Some(relay) = relay {
        response = Box::pin(relay_panic(response, relay)).await;
    }
    Served::Batch(response)
}

/// Resumes a call's panic here, where outer layers can catch it. The calls of a streamed batch run
/// while its body is read, so that is done first.
async fn relay_panic<B: SendBody>(
    response: Response<ResponseBody<B>>,
    relay: &TestRelay,
) -> Response<ResponseBody<B>> {
    let (head, body) = response.into_parts();
    let frames: Vec<_> = BodyStream::new(body).collect().await;
    relay.resume_panic();
    let body = StreamBody::new(futures_util::stream::iter(frames));
    Response::from_parts(head, ResponseBody::boxed(body))
}

/// A request that is known to be a batch.
struct Envelope<'a> {
    settings: &'a Settings,
    found: Match,
    codec: &'a dyn Codec,
    head: Arc<Parts>,
    prepare_extensions: PrepareExtensions,
    deadline: Deadline,
    span: Span,
}

impl Envelope<'_> {
    /// Serves the batch. If this returns an error, no call has run.
    async fn serve<B>(
        &self,
        envelope_body: EnvelopeBody<impl SendBody>,
        launch: Launcher,
    ) -> Result<Response<ResponseBody<B>>, Refusal> {
        let settings = self.settings;

        // 1. Read.
        checks::check_head(settings, self.found, &self.head)?;
        let context = EnvelopeContext::new(
            Arc::clone(&self.head),
            self.codec.name(),
            settings.endpoints.clone(),
            self.prepare_extensions,
            &settings.requests,
        )?;
        let permit = settings
            .max_batches
            .as_ref()
            .map(BatchLimit::try_acquire)
            .transpose()?;
        let body = envelope_body.read(self.deadline).await?;

        // 2. Decode.
        let mut head = Head::of(&self.head);
        head.prefix = &context.prefix;
        let Decoded {
            mut plan,
            mut reply,
        } = self.codec.decode(head, body, settings.limits).await?;
        plan.dependencies.is_atomic |= isolation::is_atomic(head.headers)?;
        if plan.dependencies.is_atomic {
            reply.body_mut().show_every_failure();
        }
        let streaming = self.streaming(&plan, &mut reply);

        // 3. Check.
        let mut dispatcher = self.dispatcher(plan, context, launch)?;
        checks::run_batch_checks(&settings.check_batch, dispatcher.calls_mut(), self.deadline)
            .await?;

        // 4. Dispatch and 5. encode. The calls run as the encoder asks for their outcomes.
        Ok(match permit {
            None => self.encode(dispatcher, reply, streaming).await,
            Some(permit) => self
                .encode(dispatcher, reply, streaming)
                .await
                .map(|body| admission::count_until_sent(body, permit, settings.timeout)),
        })
    }

    /// Decides whether slots are sent before all calls have ended, and how.
    fn streaming(&self, plan: &Plan, reply: &mut Reply) -> Option<Streaming> {
        let (settings, encoder) = (self.settings, reply.body_mut());
        if settings.forward_cookies || !encoder.streams() {
            return None;
        }
        // A session layer outside saves when the head leaves, which would be before a write has run.
        let mut calls = plan.calls.list.iter().flatten();
        let is_unordered = settings.allows_unordered
            && encoder.pairs_by_id()
            && !plan.dependencies.is_atomic
            && accepts_any_order(&self.head.headers)
            && !calls.any(Draft::may_write)
            && plan.calls.ids.are_unique();
        (is_unordered || settings.stream_window.is_some()).then(|| Streaming {
            window: settings.stream_window,
            is_unordered,
            takes_long_bodies: encoder.long_bodies().is_some(),
        })
    }

    async fn encode<B>(
        &self,
        dispatcher: Dispatcher,
        mut reply: Reply,
        streaming: Option<Streaming>,
    ) -> Response<ResponseBody<B>> {
        let is_cacheable = !is_write(&self.head.method);
        let cookies = self.settings.forward_cookies;
        if let Some(streaming) = streaming {
            if is_cacheable {
                caching::forbid(reply.headers_mut());
            }
            return stream::encode(dispatcher, reply, streaming);
        }
        let caching = is_cacheable.then(Caching::default);
        let response =
            buffered::encode(dispatcher, reply, HeadersFromCalls { cookies, caching }).await;
        response.map(ResponseBody::whole)
    }

    /// Checks that `plan` can be served, and returns a dispatcher that has not started any call.
    fn dispatcher(
        &self,
        plan: Plan,
        context: EnvelopeContext,
        launch: Launcher,
    ) -> Result<Dispatcher, Refusal> {
        let settings = self.settings;
        let Plan {
            calls: drafts,
            mut dependencies,
            targets,
            references,
            budget,
            may_be_empty,
        } = plan;
        if drafts.list.is_empty() && !may_be_empty {
            return Err(Refusal::malformed_batch("the batch has no calls"));
        }
        self.span.record("calls", drafts.len());
        dependencies.inherit(&self.settings.group_policy);
        dependencies.check_supported(self.codec.not_atomic_status())?;
        let api = if targets.one_api {
            self.api()
        } else {
            ApiRule::Any
        };
        let builder = RequestBuilder::new(&settings.requests, context, api, targets, drafts.ids);
        let calls = Calls::new(drafts.list, builder, references, budget)?;
        Dispatcher::new(
            &settings.dispatch,
            calls,
            dependencies,
            self.deadline,
            launch,
            settings.limits.response_bytes,
        )
    }

    /// Returns the API that the endpoint's parameters name, if it has any.
    fn api(&self) -> ApiRule {
        let endpoint = self.settings.endpoints.get(self.found);
        let captures = endpoint.captures(self.head.uri.path());
        captures.map_or(ApiRule::OfFirstCall, ApiRule::Under)
    }

    fn refuse<B>(&self, refusal: Refusal) -> Response<ResponseBody<B>> {
        let _entered = self.span.enter();
        // The message is left out, because it may quote the client.
        let status = refusal.status().as_u16();
        tracing::info!(status, kind = refusal.kind(), "a batch was refused");
        self.codec
            .refuse(Head::of(&self.head), refusal)
            .into_response()
    }
}
