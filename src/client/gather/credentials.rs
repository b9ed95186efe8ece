//! The credentials that decide which requests may share a batch.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

/// A request's `Authorization` and `Cookie` headers.
///
/// A server may authenticate the envelope and ignore the credentials of its calls, so requests are
/// gathered only if these are equal.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Credentials(Vec<(HeaderName, HeaderValue)>);

impl Credentials {
    pub(super) fn of(request: &HeaderMap) -> Self {
        let mut headers = Vec::new();
        for name in [AUTHORIZATION, COOKIE] {
            let values = request.get_all(&name).iter();
            headers.extend(values.map(|value| (name.clone(), value.clone())));
        }
        Self(headers)
    }

    /// Returns whether these belong to one user. Requests without credentials may be anybody's.
    pub(super) fn identify_a_user(&self) -> bool {
        !self.0.is_empty()
    }

    /// Puts the credentials on an envelope, in place of the template's.
    pub(super) fn put_on(&self, envelope: &mut HeaderMap) {
        for (name, _) in &self.0 {
            envelope.remove(name);
        }
        for (name, value) in &self.0 {
            envelope.append(name, value.clone());
        }
    }
}
