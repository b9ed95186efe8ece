//! Which headers a call inherits, and which it may set.

use std::collections::HashSet;

use http::header::{ACCEPT, CONNECTION, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use crate::wire::head::{HeadError, is_hop_by_hop};
use crate::wire::media::MediaType;
use crate::wire::{list, split_once};

/// The envelope's headers that its calls start from.
#[derive(Debug)]
pub(super) struct Inherited(HeaderMap);

impl Inherited {
    pub(super) fn new(envelope: &HeaderMap, pinned: &[HeaderName]) -> Self {
        let of_connection: HashSet<HeaderName> = (envelope.get_all(CONNECTION).iter())
            .flat_map(|value| list(value.as_bytes()))
            .filter_map(|name| HeaderName::from_bytes(name).ok())
            .collect();
        let mut headers = HeaderMap::new();
        for (name, value) in envelope {
            // A client must not be able to hide a proxy's header by naming it in `Connection`.
            let hidden = of_connection.contains(name) && !is_pinned(name, pinned);
            if hidden || is_never_sent(name) || is_of_envelope(name) {
                continue;
            }
            let value = if name == ACCEPT {
                let only_multipart =
                    list(value.as_bytes()).all(|range| MediaType::new(range).is_multipart());
                (!only_multipart).then(|| value.clone())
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
        Self(headers)
    }

    /// The headers of a call that sets `own` and has a body of `length` bytes.
    #[inline(always)]
    pub(super) fn merge(
        &self,
        mut own: Vec<(HeaderName, HeaderValue)>,
        method: &Method,
        length: usize,
        pinned: &[HeaderName],
    ) -> Result<HeaderMap, HeadError> {
        let mut headers = self.0.clone();
        let mut sized = length > 0 || matches!(*method, Method::POST | Method::PUT | Method::PATCH);
        if own.is_empty() && !sized {
            return Ok(headers);
        }
        own.retain(|(name, _)| {
            sized |= name == CONTENT_LENGTH;
            name != CONTENT_LENGTH && !is_never_sent(name) && !is_pinned(name, pinned)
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
        Ok(headers)
    }
}

/// Dropped from the envelope and from the call. A compressed slot would crash common clients.
fn is_never_sent(name: &HeaderName) -> bool {
    is_hop_by_hop(name)
        || matches!(
            name.as_str(),
            "accept-encoding" | "expect" | "proxy-authorization"
        )
}

/// Describes the envelope's body, or would fold all the batch's writes into one.
fn is_of_envelope(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("content-")
        || matches!(
            name,
            "digest"
                | "repr-digest"
                | "idempotency-key"
                | "x-idempotency-key"
                | "repeatability-request-id"
        )
}

/// The names, and with `*` the prefixes, that browsers and proxies vouch for. Sorted.
const PINNED: &[&str] = &[
    "cf-*",
    "client-cert*",
    "client-ip",
    "cloudfront-*",
    "fastly-client-ip",
    "fly-client-ip",
    "forwarded*",
    "host",
    "origin",
    "remote-*",
    "sec-*",
    "ssl-client-*",
    "tailscale-*",
    "true-client-ip",
    "via",
    "x-amzn-mtls-*",
    "x-amzn-oidc-*",
    "x-appengine-*",
    "x-arr-clientcert",
    "x-auth-request-*",
    "x-authenticated-*",
    "x-azure-clientip",
    "x-azure-socketip",
    "x-client-cert*",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-envoy-*",
    "x-forwarded*",
    "x-goog-authenticated-user-*",
    "x-goog-iap-*",
    "x-host",
    "x-ms-client-principal*",
    "x-original-*",
    "x-originating-ip",
    "x-real-ip",
    "x-remote-*",
    "x-rewrite-url",
    "x-ssl-*",
    "x-webauth-*",
];

fn is_pinned(name: &HeaderName, more: &[HeaderName]) -> bool {
    // CGI and its heirs read `X_Real_IP` and `X.Real.IP` as `X-Real-IP`.
    fn spelled(name: &str) -> impl Iterator<Item = u8> {
        let dashed = |byte: u8| {
            if byte.is_ascii_alphanumeric() {
                byte
            } else {
                b'-'
            }
        };
        name.bytes().map(dashed)
    }
    let name = name.as_str();
    let found = PINNED.binary_search_by(|pinned| match pinned.strip_suffix('*') {
        Some(prefix) => prefix.bytes().cmp(spelled(name).take(prefix.len())),
        None => pinned.bytes().cmp(spelled(name)),
    });
    found.is_ok() || (more.iter()).any(|pinned| spelled(pinned.as_str()).eq(spelled(name)))
}

/// A preference's name and value, without parameters.
fn preference(item: &[u8]) -> (&[u8], &[u8]) {
    let item = MediaType::new(item).essence();
    let (name, value) = split_once(item, b'=').unwrap_or((item, b""));
    (name.trim_ascii(), value.trim_ascii())
}

/// The value of the preference `wanted` in `Prefer`, empty if it has none.
pub(crate) fn prefers<'a>(headers: &'a HeaderMap, wanted: &str) -> Option<&'a [u8]> {
    (headers.get_all("prefer").iter())
        .flat_map(|value| list(value.as_bytes()).map(preference))
        .find(|(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()))
        .map(|(_, value)| value)
}

fn without_batch_preferences(value: &HeaderValue) -> Option<HeaderValue> {
    let of_call = |item: &&[u8]| {
        let (name, _) = preference(item);
        ![
            "continue-on-error",
            "odata.continue-on-error",
            "respond-async",
        ]
        .iter()
        .any(|of_batch| name.eq_ignore_ascii_case(of_batch.as_bytes()))
    };
    let kept: Vec<_> = (value.as_bytes().split(|&byte| byte == b','))
        .filter(of_call)
        .collect();
    match kept.join(&b',').trim_ascii() {
        [] => None,
        kept => HeaderValue::from_bytes(kept).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_every_pinned_name() {
        for name in PINNED {
            let name = HeaderName::try_from(name.replace('*', "x")).unwrap();
            assert!(is_pinned(&name, &[]), "{name}");
        }
        for name in ["authorization", "hostname", "x-real", "secret", "x-api-key"] {
            assert!(!is_pinned(&HeaderName::from_static(name), &[]), "{name}");
        }
    }
}
