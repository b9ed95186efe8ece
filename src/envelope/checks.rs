//! The checks of a whole batch: those on the envelope's head, such as CSRF, and the user's own.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, ORIGIN};
use http::request::Parts;

use super::endpoint::Match;
use super::settings::Settings;
use crate::error::{Refusal, quote};
use crate::model::{CallInfo, CheckBatch, DecodedBatch, Hooks, is_write};
use crate::request::{Calls, Hosts};
use crate::runtime::Deadline;
use crate::wire::media::{FORM, FORM_DATA, MediaType};
use crate::wire::{list, split_once};

pub(super) fn check_head(
    settings: &Settings,
    found: Match,
    envelope: &Parts,
) -> Result<(), Refusal> {
    // This happens only behind a second `BatchLayer`, where nested batches would multiply the
    // calls.
    if envelope.extensions.get::<CallInfo>().is_some() {
        return Err(Refusal::nested_batch());
    }
    let media = MediaType::of(&envelope.headers);
    let no_preflight =
        media.is_absent() || [FORM, FORM_DATA, "text/plain"].iter().any(|m| media.is(m));
    // This is the CSRF check. A GET batch is exempt: it makes only GETs, as the page could itself.
    if is_write(&envelope.method) && no_preflight && is_from_refused_origin(settings, envelope) {
        let message =
            "a form from another origin cannot be a batch, unless the server allows that origin";
        return Err(Refusal::forbidden(message).with_kind("CrossSiteBatch"));
    }
    let unsupported = |message| Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    if found.is_unsupported() {
        let types = settings
            .endpoints
            .media_types(envelope.uri.path())
            .join(", ");
        let found = quote(media.essence());
        return unsupported(format!(
            "the Content-Type is {found}, but a batch at this endpoint must have one of: \
             {types}"
        ));
    }
    let coding = envelope
        .headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .flat_map(|value| list(value.as_bytes()))
        .find(|coding| !coding.eq_ignore_ascii_case(b"identity"));
    match coding {
        None => Ok(()),
        Some(coding) => unsupported(format!(
            "the Content-Encoding {} has not been decoded: send the batch uncompressed, or \
             add tower-http's RequestDecompressionLayer outside the BatchLayer",
            quote(coding)
        )),
    }
}

fn is_from_refused_origin(settings: &Settings, envelope: &Parts) -> bool {
    if settings.allows_any_origin {
        return false;
    }
    let header = |name| envelope.headers.get(name).map(|value| value.as_bytes());
    let origin = header(ORIGIN.as_str());
    let allowed = |origin: &[u8]| {
        settings
            .allowed_origins
            .iter()
            .any(|allowed| allowed.as_bytes().eq_ignore_ascii_case(origin))
    };
    match (header("sec-fetch-site"), origin) {
        (_, Some(origin)) if allowed(origin) => false,
        (Some(site), _) => site != b"same-origin" && site != b"none",
        // Browsers send no `Sec-Fetch-Site` over plain HTTP.
        (None, Some(origin)) => !split_once(origin, b':')
            .and_then(|(_, rest)| rest.strip_prefix(b"//"))
            .is_some_and(|authority| {
                Hosts::new(envelope, &settings.requests.public_hosts).contains_exactly(authority)
            }),
        (None, None) => false,
    }
}

pub(super) async fn run_batch_checks(
    checks: &Hooks<CheckBatch>,
    calls: &mut Calls,
    deadline: Deadline,
) -> Result<(), Refusal> {
    if checks.is_empty() {
        return Ok(());
    }
    let batch = DecodedBatch {
        envelope: Arc::clone(calls.builder().envelope()),
        calls: Arc::new(calls.build_all()),
        size: calls.len(),
    };
    for check in checks.iter() {
        let verdict = AssertUnwindSafe(async { check(&batch).await }).catch_unwind();
        match deadline.race(verdict).await {
            Some(Ok(verdict)) => verdict?,
            Some(Err(_)) => {
                tracing::error!("a batch's check panicked");
                return Err(Refusal::internal(
                    "the server failed while checking the batch",
                ));
            }
            None => {
                let message = "the deadline passed while the batch was checked";
                return Err(Refusal::new(StatusCode::GATEWAY_TIMEOUT, message));
            }
        }
    }
    calls.put_back_all(Arc::unwrap_or_clone(batch.calls));
    Ok(())
}
