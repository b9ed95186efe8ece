//! Finds `$id` in a URL or in a header.

use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue};

use crate::wire::uri::split_origin;

/// The resources whose names start with `$`.
const SYSTEM: [&str; 7] = [
    "batch",
    "crossjoin",
    "all",
    "entity",
    "root",
    "id",
    "metadata",
];

/// A URL whose first segment within the service starts with `$`.
#[cfg_attr(
    not(feature = "odata"),
    expect(dead_code, reason = "the client needs only the id")
)]
pub(crate) struct Reference<'a> {
    /// The scheme and the host, if it is a full URL.
    pub(crate) origin: &'a [u8],
    pub(crate) id: &'a [u8],
    pub(crate) rest: &'a [u8],
    /// Whether the URL starts with `$id`. Any other form is a reference only if a call has that id.
    pub(crate) is_bare: bool,
}

/// The root of an OData service's URLs.
#[derive(Clone, Debug)]
pub(crate) struct ServiceRoot {
    /// The path as clients know it, with a slash at each end.
    pub(crate) path: String,
    /// Whether `/a` in a call's target is relative to this root.
    pub(crate) takes_slash: bool,
}

impl ServiceRoot {
    #[inline]
    pub(crate) fn in_target<'a>(&self, target: &'a [u8]) -> Option<Reference<'a>> {
        self.split(target, self.takes_slash)
    }

    /// Finds a reference in a link of a body. There, Dataverse's clients write the service root as
    /// a slash.
    pub(crate) fn in_link<'a>(&self, link: &'a [u8]) -> Option<Reference<'a>> {
        self.split(link, true)
    }

    #[inline]
    fn split<'a>(&self, url: &'a [u8], takes_slash: bool) -> Option<Reference<'a>> {
        memchr::memchr2(b'$', b'%', url)?;
        let (origin, path) = split_origin(url);
        let within = match (path.strip_prefix(self.path.as_bytes()), path) {
            (Some(within), _) => within,
            _ if !origin.is_empty() => return None,
            (None, [b'/', within @ ..]) if takes_slash => within,
            (None, [b'.', b'/', within @ ..] | within) => within,
        };
        let named = within
            .strip_prefix(b"$")
            .or_else(|| within.strip_prefix(b"%24"))?;
        let end = named.iter().position(|byte| b"/?(#".contains(byte));
        let (id, rest) = named.split_at(end.unwrap_or(named.len()));
        let is_system = SYSTEM.iter().any(|system| system.as_bytes() == id);
        let is_bare = url.starts_with(b"$");
        (!is_system).then_some(Reference {
            origin,
            id,
            rest,
            is_bare,
        })
    }
}

/// Returns the id if the header's whole value is a reference.
pub(crate) fn in_header<'a>(name: &HeaderName, value: &'a HeaderValue) -> Option<&'a [u8]> {
    let id = value.as_bytes().strip_prefix(b"$")?;
    (name == IF_MATCH || name == IF_NONE_MATCH).then_some(id)
}
