//! How a client asks for a batch's slots in any order.

use http::HeaderMap;
use http::header::ACCEPT;

use super::list;
use super::media::{MIXED, MediaType};

/// The `Accept` that asks for it. Google's servers pass it on to each call, so it ends in `*/*`.
#[cfg(all(feature = "client", feature = "tokio"))]
pub(crate) const ACCEPT_ANY_ORDER: &str = "multipart/mixed; order=any, */*";

/// Returns whether `Accept` has `multipart/mixed; order=any`.
pub(crate) fn accepts_any_order(request: &HeaderMap) -> bool {
    let values = request.get_all(ACCEPT).iter();
    let mut ranges = values
        .flat_map(|value| list(value.as_bytes()))
        .map(MediaType::new);
    ranges.any(|range| {
        range.is(MIXED)
            && range
                .parameter("order")
                .is_some_and(|order| order.eq_ignore_ascii_case(b"any"))
            && !range.parameter("q").is_some_and(|weight| is_zero(&weight))
    })
}

fn is_zero(weight: &[u8]) -> bool {
    weight.iter().all(|byte| matches!(byte, b'0' | b'.'))
}
