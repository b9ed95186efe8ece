//! Checks that the linked version of axum keeps its routing state as this crate expects.
//!
//! axum does not promise this. If it changed, calls would get a wrong `MatchedPath`, wrong captures
//! or a wrong `OriginalUri`, and authorization middleware could let them pass. So each assumption is
//! tried once on small routers, and batches are rejected if one does not hold.

use std::sync::LazyLock;

use axum::Router;
use axum::extract::{MatchedPath, OriginalUri};
use axum::routing::Route;
use http::Extensions;
use tower_layer::layer_fn;

use super::captures;
use super::routing::{echo, route, router, unroute};
use crate::error::Refusal;

/// A description of what axum is expected to do, and a function that tries it.
type Assumption = (&'static str, fn() -> bool);

const ASSUMPTIONS: [Assumption; 5] = [
    ("a route's match can be undone", route_match_can_be_undone),
    (
        "the match of `nest_service` can be undone",
        nest_service_match_can_be_undone,
    ),
    (
        "the state under `nest` can be restored",
        state_under_nest_can_be_restored,
    ),
    (
        "the state under `nest_service` can be restored",
        state_under_nest_service_can_be_restored,
    ),
    (
        "the outermost router sets `OriginalUri`",
        outermost_router_sets_original_uri,
    ),
];

/// Fails if one of the assumptions does not hold.
pub(crate) fn check() -> Result<(), Refusal> {
    static VERDICT: LazyLock<Result<(), Refusal>> = LazyLock::new(|| verify(&ASSUMPTIONS));
    VERDICT.clone()
}

fn verify(assumptions: &[Assumption]) -> Result<(), Refusal> {
    let Some((assumption, _)) = assumptions.iter().find(|(_, holds)| !holds()) else {
        return Ok(());
    };
    let message = format!(
        "batches are turned off, because tower-http-batch does not support this version of axum: \
         it expects that {assumption}"
    );
    tracing::error!("{message}");
    Err(Refusal::internal(message))
}

fn route_match_can_be_undone() -> bool {
    let envelope = state(router().route("/{batch}", echo()), "/b");
    call_has(envelope, "/items/{id}", &[("id", "1")])
}

fn nest_service_match_can_be_undone() -> bool {
    // An endpoint that shares this route gets the request before the prefix is stripped.
    let app = router().nest_service("/{files}", echo());
    let envelope = state(app.route_layer(layer_fn(|_: Route| echo())), "/f/b");
    call_has(envelope, "/items/{id}", &[("id", "1")])
}

fn state_under_nest_can_be_restored() -> bool {
    let app = router().nest("/{org}", router().route("/{batch}", echo()));
    call_has(
        state(app, "/o/b"),
        "/{org}/items/{id}",
        &[("org", "o"), ("id", "1")],
    )
}

fn state_under_nest_service_can_be_restored() -> bool {
    let app = router().nest_service("/{org}", router().route("/{batch}", echo()));
    call_has(
        state(app, "/o/b"),
        "/{org}/items/{id}",
        &[("org", "o"), ("id", "1")],
    )
}

fn outermost_router_sets_original_uri() -> bool {
    let app = router().nest_service("/o", router().route("/b", echo()));
    let state = state(app, "/o/b");
    state
        .get::<OriginalUri>()
        .is_some_and(|uri| uri.path() == "/o/b")
}

fn state(app: Router, path: &str) -> Extensions {
    route(app, path, Extensions::new())
}

/// Returns whether a call to `/items/1`, in an envelope with this state, is routed as expected.
fn call_has(mut envelope: Extensions, pattern: &str, expected: &[(&str, &str)]) -> bool {
    if unroute(&mut envelope).is_err() {
        return false;
    }
    let mut call = route(router().route("/items/{id}", echo()), "/items/1", envelope);
    let captures = captures::read(&mut call).unwrap_or_default();
    let captures = captures.iter().map(|(name, value)| (&**name, &**value));
    call.get().map(MatchedPath::as_str) == Some(pattern) && captures.eq(expected.iter().copied())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn axum_lets_a_routes_match_be_undone() {
        assert!(route_match_can_be_undone());
    }

    #[test]
    fn axum_forgets_the_pattern_of_nest_service_when_a_route_matches() {
        assert!(nest_service_match_can_be_undone());
    }

    #[test]
    fn axum_lets_the_state_under_nest_be_restored() {
        assert!(state_under_nest_can_be_restored());
    }

    #[test]
    fn axum_lets_the_state_under_nest_service_be_restored() {
        assert!(state_under_nest_service_can_be_restored());
    }

    #[test]
    fn axum_sets_original_uri_in_the_outermost_router() {
        assert!(outermost_router_sets_original_uri());
    }

    #[test]
    fn an_assumption_that_does_not_hold_is_named_in_a_rejection() {
        let refusal = verify(&[("one holds", || true), ("two holds", || false)]).unwrap_err();

        assert_eq!(refusal.status(), 500);
        assert!(
            refusal.message().ends_with("it expects that two holds"),
            "{refusal}"
        );
    }
}
