//! The headers that a call takes from its envelope alone.

use http::HeaderName;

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

/// `more` holds the names that the user has pinned.
pub(super) fn is_pinned(name: &HeaderName, more: &[HeaderName]) -> bool {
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
