//! How a client asks for optional behaviour: the `Prefer` header, and `order=any` in `Accept`.

use http::HeaderMap;
use http::header::ACCEPT;

use super::media::{MIXED, MediaType};
use super::{list, split_once};

/// OData's two names for the preference that a batch continue after an error.
pub(crate) const CONTINUE_ON_ERROR: [&str; 2] = ["continue-on-error", "odata.continue-on-error"];

/// Returns a preference's name and value, without parameters.
pub(crate) fn preference(item: &[u8]) -> (&[u8], &[u8]) {
    let item = MediaType::new(item).essence();
    let (name, value) = split_once(item, b'=').unwrap_or((item, b""));
    (name.trim_ascii(), value.trim_ascii())
}

/// The client's preference for whether an OData batch continues after an error.
#[cfg(any(feature = "client", feature = "odata"))]
pub(crate) struct Continuation {
    /// The name that the client used.
    #[cfg_attr(
        not(feature = "odata"),
        expect(dead_code, reason = "only the server repeats it")
    )]
    pub(crate) name: &'static str,
    pub(crate) continues: bool,
}

#[cfg(any(feature = "client", feature = "odata"))]
impl Continuation {
    pub(crate) fn of(request: &http::HeaderMap) -> Option<Self> {
        let values = request.get_all("prefer").iter();
        let items = values.flat_map(|value| super::list(value.as_bytes()));
        items.map(preference).find_map(|(found, value)| {
            let mut names = CONTINUE_ON_ERROR.into_iter();
            let name = names.find(|name| found.eq_ignore_ascii_case(name.as_bytes()))?;
            let is = |text: &str| value.eq_ignore_ascii_case(text.as_bytes());
            let continues = !is("false") && !is("\"false\"");
            Some(Self { name, continues })
        })
    }
}

/// The `Accept` value that asks for slots in any order. Google's servers pass it on to each call,
/// so it ends in `*/*`.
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
