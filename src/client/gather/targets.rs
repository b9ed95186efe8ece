//! How a gathered request's target is written.

use http::header::HOST;
use http::request::Parts;

use crate::client::links::endpoint_path;
use crate::client::request::BatchRequest;

/// How a [`GatherLayer`](super::GatherLayer) writes the target of a call.
///
/// The examples are for `http://host/shop/Books?$top=1` and the endpoint `http://host/shop/$batch`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Targets {
    /// Relative to the endpoint's directory, which is OData's service root: `Books?$top=1`.
    ///
    /// A request outside that directory goes alone. So does a request whose target would be empty,
    /// or would be read as a reference, an absolute path or a URL.
    Relative,
    /// An absolute path: `/shop/Books?$top=1`.
    Path,
    /// A full URL. If a request's URI has no host, its `Host` header and `http` are used. The
    /// request goes alone if it lacks that header too.
    Full,
}

impl Targets {
    /// Returns `None` if calls are to have the URIs of their requests unchanged.
    pub(super) fn default_for(template: &BatchRequest) -> Option<Self> {
        let path = endpoint_path(&template.uri);
        let is_at_root = path.ends_with(b"$batch") || path.ends_with(b"%24batch");
        (template.format.is_odata() && is_at_root).then_some(Self::Relative)
    }

    /// Returns `None` if the request's target cannot be written in this way. `root` ends with a
    /// slash.
    pub(super) fn write(self, request: &Parts, root: &str) -> Option<String> {
        let path = request.uri.path_and_query()?.as_str();
        match self {
            Self::Relative => path
                .strip_prefix(root)
                .filter(|rest| is_plainly_relative(rest))
                .map(Into::into),
            Self::Path => Some(path.to_owned()),
            Self::Full if request.uri.scheme().is_some() => Some(request.uri.to_string()),
            Self::Full => Some(format!(
                "http://{}{path}",
                request.headers.get(HOST)?.to_str().ok()?
            )),
        }
    }
}

/// Returns whether `target` can only be read as a relative path. References are ruled out
/// elsewhere.
fn is_plainly_relative(target: &str) -> bool {
    let in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    let has_scheme = target.trim_start_matches(in_scheme).starts_with(':');
    !(target.is_empty() || target.starts_with(['/', '?']) || has_scheme)
}
