//! Pinned headers, which a call can only inherit from its envelope and cannot set.

use std::cmp::Ordering;

use http::HeaderName;

/// The headers that browsers and proxies set and that apps trust, in sorted order. A trailing `*`
/// makes an entry a prefix.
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

/// The names that are always pinned, and those that the user has added.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pinned {
    /// The user's entries, in the same form as [`PINNED`].
    added: Vec<String>,
}

impl Pinned {
    pub(crate) fn add(&mut self, name: &HeaderName) {
        self.added.push(name.as_str().to_owned());
    }

    pub(crate) fn contains(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        let is_built_in = PINNED
            .binary_search_by(|pinned| compare(pinned, name))
            .is_ok();
        is_built_in || self.added.iter().any(|added| compare(added, name).is_eq())
    }
}

/// Compares an entry with a header name. They are equal if `pinned` is `name`, or a prefix of it
/// followed by `*`.
fn compare(pinned: &str, name: &str) -> Ordering {
    match pinned.strip_suffix('*') {
        Some(prefix) => dashed(prefix).cmp(dashed(name).take(prefix.len())),
        None => dashed(pinned).cmp(dashed(name)),
    }
}

/// Normalizes separators to dashes, because CGI and similar gateways read `X_Real_IP` and
/// `X.Real.IP` as `X-Real-IP`.
fn dashed(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().map(|byte| {
        if byte.is_ascii_alphanumeric() {
            byte
        } else {
            b'-'
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_every_pinned_name() {
        for name in PINNED {
            let name = HeaderName::try_from(name.replace('*', "x")).unwrap();
            assert!(Pinned::default().contains(&name), "{name}");
        }
        for name in ["authorization", "hostname", "x-real", "secret", "x-api-key"] {
            assert!(
                !Pinned::default().contains(&HeaderName::from_static(name)),
                "{name}"
            );
        }
    }
}
