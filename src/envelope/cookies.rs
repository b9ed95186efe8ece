//! Moves the cookies that calls set to where a browser stores them.

use http::HeaderMap;
use http::header::SET_COOKIE;

/// Moves each `Set-Cookie` of a `call`'s answer to the end of the `response`'s.
pub(super) fn forward(call: &mut HeaderMap, response: &mut HeaderMap) {
    for cookie in call.get_all(SET_COOKIE) {
        response.append(SET_COOKIE, cookie.clone());
    }
    call.remove(SET_COOKIE);
}
