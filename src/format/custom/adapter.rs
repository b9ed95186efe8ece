//! Adapts a [`CustomFormat`] to the layer's internal [`Codec`] trait.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Method, Response, response};
use mime::Mime;

use super::guarded;
use super::list::CallList;
use super::traits::CustomFormat;
use crate::body::{Payload, compact};
use crate::error::Refusal;
use crate::format::{
    Claim, Codec, Decoded, Decoding, Encode, Finishing, Format, Head, Reply, Slot,
};
use crate::model::{BufferedResponse, Limits, Outcome, is_write};
use crate::wire::Writer;
use crate::wire::media::MediaType;

impl<F: CustomFormat> From<F> for Format {
    fn from(format: F) -> Self {
        Self::new(Adapter {
            name: format.name(),
            media_types: format.media_types(),
            methods: format.methods(),
            shares_path: format.shares_path(),
            format: Arc::new(format),
        })
    }
}

struct Adapter<F> {
    format: Arc<F>,
    name: &'static str,
    media_types: Vec<Mime>,
    methods: Vec<Method>,
    shares_path: bool,
}

impl<F: CustomFormat> Codec for Adapter<F> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn media_types(&self) -> Vec<&str> {
        self.media_types.iter().map(Mime::essence_str).collect()
    }

    fn methods(&self) -> &[Method] {
        &self.methods
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        let media = head.media_type();
        let has_no_body =
            !is_write(head.method) || (*head.method == Method::DELETE && media.is_absent());
        let is_readable = has_no_body
            || self
                .media_types
                .iter()
                .any(|range| is_in_range(media, range));
        if !self.shares_path {
            Claim::batch_if(is_readable)
        } else if is_readable {
            Claim::DependsOnBody
        } else {
            Claim::NoBatch
        }
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        guarded(WHILE_READING, || self.format.is_batch(head, body))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut calls = CallList::new(limits, body.len());
            let state = guarded(WHILE_READING, || self.format.decode(head, body, &mut calls))??;
            let encoder = Encoder {
                format: Arc::clone(&self.format),
                state: Some(state),
                slots: Vec::new(),
            };
            Ok(Decoded {
                plan: calls.into_plan(head)?,
                reply: Reply::new(Box::new(encoder)),
            })
        })
    }

    fn refuse(&self, _: Head<'_>, refusal: Refusal) -> BufferedResponse {
        let (head, body) = shape(&*self.format, refusal).into_parts();
        BufferedResponse {
            status: head.status,
            headers: head.headers,
            body: Payload::new(body),
            unread: None,
        }
    }
}

impl<F> fmt::Debug for Adapter<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(std::any::type_name::<F>())
    }
}

fn is_in_range(media: MediaType<'_>, range: &Mime) -> bool {
    let kind = media
        .essence()
        .split(|&byte| byte == b'/')
        .next()
        .unwrap_or_default();
    let is_of_kind =
        range.type_() == mime::STAR || kind.eq_ignore_ascii_case(range.type_().as_str().as_bytes());
    media.is(range.essence_str()) || (is_of_kind && range.subtype() == mime::STAR)
}

struct Encoder<F: CustomFormat> {
    format: Arc<F>,
    /// This is `None` once it has been passed to `encode`.
    state: Option<F::State>,
    slots: Vec<Response<Bytes>>,
}

impl<F: CustomFormat> Encode for Encoder<F> {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, _: &mut Writer) {
        self.slots.push(match outcome {
            Outcome::Responded(response) => in_one_piece(response),
            Outcome::Refused(refusal) | Outcome::Interrupted(refusal) => {
                let refusal = refusal.about(slot.index);
                let mut response = shape(&*self.format, refusal.clone());
                response.extensions_mut().insert(refusal);
                response
            }
        });
    }

    fn finish<'a>(
        &'a mut self,
        head: &'a mut response::Parts,
        out: &'a mut Writer,
    ) -> Finishing<'a> {
        if let Some(state) = self.state.take() {
            let slots = std::mem::take(&mut self.slots);
            let encoded = guarded(WHILE_ANSWERING, || self.format.encode(state, slots));
            let (own, body) = encoded
                .map(with_true_length)
                .unwrap_or_else(|refusal| shape(&*self.format, refusal))
                .into_parts();
            // So far, the head has only the cookies of `forward_cookies`.
            let cookies = std::mem::replace(head, own).headers;
            for (name, value) in &cookies {
                head.headers.append(name, value.clone());
            }
            out.share(body);
        }
        Box::pin(async {})
    }
}

/// Returns `refusal` in the format's own shape, or else as the layer's JSON.
fn shape(format: &impl CustomFormat, refusal: Refusal) -> Response<Bytes> {
    match guarded("the server failed while refusing the batch", || {
        format.refuse(&refusal)
    }) {
        Ok(Some(mut response)) => {
            response.headers_mut().extend(refusal.into_headers());
            with_true_length(response)
        }
        Ok(None) => in_one_piece(BufferedResponse::json_error(refusal)),
        Err(failure) => in_one_piece(BufferedResponse::json_error(failure)),
    }
}

/// Corrects the framing headers of a format's response, which it may have copied from a slot.
fn with_true_length(mut response: Response<Bytes>) -> Response<Bytes> {
    let length = response.body().len();
    let headers = response.headers_mut();
    headers.remove(TRANSFER_ENCODING);
    if headers.contains_key(CONTENT_LENGTH) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    response
}

fn in_one_piece(buffered: BufferedResponse) -> Response<Bytes> {
    let mut response = Response::new(compact(buffered.body.into_bytes()));
    *response.status_mut() = buffered.status;
    *response.headers_mut() = buffered.headers;
    response
}

const WHILE_READING: &str = "the server failed while reading the batch";
const WHILE_ANSWERING: &str = "the calls ran, but the server failed while writing their responses";
