//! Which headers a call inherits, and which it may set.

use std::collections::HashSet;
use std::sync::Arc;

use http::header::{
    ACCEPT, ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, EXPECT, PROXY_AUTHORIZATION, RANGE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::RequestSettings;
use super::pinned::Pinned;
use crate::model::is_write;
use crate::wire::head::{HeadError, is_hop_by_hop, named_by_connection};
use crate::wire::list;
use crate::wire::media::MediaType;
use crate::wire::preferences::{CONTINUE_ON_ERROR, accepts_any_order, preference};

/// The envelope's headers that its calls inherit.
#[derive(Debug)]
pub(super) struct InheritedHeaders {
    headers: HeaderMap,
    settings: Arc<RequestSettings>,
}

impl InheritedHeaders {
    pub(super) fn new(envelope: &Parts, settings: &Arc<RequestSettings>) -> Self {
        Self {
            headers: inherited_headers(&envelope.headers, &envelope.method, &settings.pinned),
            settings: Arc::clone(settings),
        }
    }

    /// Returns the headers of a call that sets `own` and has a body of `length` bytes.
    #[inline(always)]
    pub(super) fn merge(
        &self,
        mut own: Vec<(HeaderName, HeaderValue)>,
        method: &Method,
        length: usize,
    ) -> Result<HeaderMap, HeadError> {
        let mut headers = self.headers.clone();
        let mut sized = length > 0 || matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        if own.is_empty() && !sized {
            return Ok(headers);
        }
        let mut of_connection = Vec::new();
        own.retain(|(name, value)| {
            if name == CONNECTION {
                of_connection.extend(named_by_connection([value]));
            }
            sized |= name == CONTENT_LENGTH;
            name != CONTENT_LENGTH && !is_never_sent(name) && !self.settings.pinned.contains(name)
        });
        for (name, _) in &own {
            headers.remove(name);
        }
        let length = sized.then(|| (CONTENT_LENGTH, HeaderValue::from(length)));
        let too_many = |_| HeadError::TooMany;
        headers.try_reserve(own.len() + 1).map_err(too_many)?;
        for (name, value) in own.into_iter().chain(length) {
            headers.try_append(name, value).map_err(too_many)?;
        }
        self.remove(&mut headers, &of_connection);
        Ok(headers)
    }

    /// Removes the `names` from a call's `headers`, except for pinned ones.
    pub(super) fn remove(&self, headers: &mut HeaderMap, names: &[HeaderName]) {
        for name in names {
            if name != CONTENT_LENGTH && !self.settings.pinned.contains(name) {
                headers.remove(name);
            }
        }
    }
}

/// Returns the headers that calls inherit from an `envelope` which was sent with `method`.
pub(crate) fn inherited_headers(
    envelope: &HeaderMap,
    method: &Method,
    pinned: &Pinned,
) -> HeaderMap {
    let of_connection: HashSet<_> = named_by_connection(envelope.get_all(CONNECTION)).collect();
    let mut headers = HeaderMap::new();
    for (name, value) in envelope {
        // A client must not be able to hide a proxy's header by naming it in `Connection`.
        let hidden = of_connection.contains(name) && !pinned.contains(name);
        let of_response = !is_write(method) && is_of_merged_response(name);
        if hidden || of_response || is_never_sent(name) || is_of_envelope(name) {
            continue;
        }
        let value = if name == ACCEPT {
            let only_multipart =
                list(value.as_bytes()).all(|range| MediaType::new(range).is_multipart());
            (!only_multipart && !accepts_any_order(envelope)).then(|| value.clone())
        } else if name == "prefer" {
            without_batch_preferences(value)
        } else {
            Some(value.clone())
        };
        if let Some(value) = value {
            // This cannot overflow: the envelope's map holds all of these.
            let _ = headers.try_append(name, value);
        }
    }
    headers
}

/// Returns whether the header is dropped from both the envelope and the call. `Accept-Encoding` is,
/// because a compressed slot would crash common clients.
fn is_never_sent(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || is_for_next_hop(name) || name == ACCEPT_ENCODING
}

/// Returns whether the header asks something of the next server or proxy, which a call never meets.
pub(crate) fn is_for_next_hop(name: &HeaderName) -> bool {
    name == EXPECT || name == PROXY_AUTHORIZATION
}

/// The headers that apply only to the envelope. They describe its body or how it runs, or would make
/// all writes of the batch look like one. A trailing `*` makes an entry a prefix.
const NOT_INHERITED: &[&str] = &[
    "content-*",
    "digest",
    "idempotency-key",
    "isolation",
    "odata-isolation",
    "repeatability-request-id",
    "repr-digest",
    "x-http-method",
    "x-http-method-override",
    "x-idempotency-key",
    "x-method-override",
];

fn is_of_envelope(name: &HeaderName) -> bool {
    let name = name.as_str();
    NOT_INHERITED
        .iter()
        .any(|entry| match entry.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => name == *entry,
        })
}

/// Returns whether the header is a condition or a range. In a GET batch, those apply to the
/// combined response, which a cache may hold.
fn is_of_merged_response(name: &HeaderName) -> bool {
    name.as_str().starts_with("if-") || name == RANGE
}

fn without_batch_preferences(value: &HeaderValue) -> Option<HeaderValue> {
    let of_call = |item: &&[u8]| {
        let (name, _) = preference(item);
        let mut of_batch = CONTINUE_ON_ERROR.into_iter().chain(["respond-async"]);
        !of_batch.any(|of_batch| name.eq_ignore_ascii_case(of_batch.as_bytes()))
    };
    let kept: Vec<_> = value
        .as_bytes()
        .split(|&byte| byte == b',')
        .filter(of_call)
        .collect();
    match kept.join(&b',').trim_ascii() {
        [] => None,
        kept => HeaderValue::from_bytes(kept).ok(),
    }
}
