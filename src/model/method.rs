//! Which requests may change something.

use http::{HeaderName, Method};

#[inline]
pub(crate) fn is_write(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD)
}

/// Returns whether some apps take this header's value for the request's method.
pub(crate) fn is_method_override(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-http-method" | "x-http-method-override" | "x-method-override"
    )
}
