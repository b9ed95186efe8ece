//! Which requests may change something.

use http::Method;

#[inline]
pub(crate) fn is_write(method: &Method) -> bool {
    !matches!(*method, Method::GET | Method::HEAD)
}
