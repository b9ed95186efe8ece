//! The routing state that outer axum routers leave on an envelope.

use axum::Router;
use axum::body::Body;
use axum::extract::{MatchedPath, NestedPath, OriginalUri};
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Extensions, Request, Response, Uri};
use tower_service::Service;

use crate::error::Refusal;

/// Where outer routers have put the layer.
#[derive(Debug)]
pub(crate) struct Mount {
    original: Option<Uri>,
    /// The part of the original path that `nest` has stripped.
    prefix: String,
}

impl Mount {
    /// Leaves in `extensions` only the routing state that a call sent alone would have here.
    pub(crate) fn take(extensions: &mut Extensions) -> Self {
        let original = extensions.remove::<OriginalUri>().map(|uri| uri.0);
        let nested = extensions
            .get::<NestedPath>()
            .map_or("", NestedPath::as_str);
        let nested = nested.trim_end_matches('/').to_owned();
        let segments = original
            .iter()
            .flat_map(|uri| uri.path().split('/').skip(1));
        let prefix: String = (segments.take(nested.matches('/').count()))
            .flat_map(|segment| ["/", segment])
            .collect();
        if extensions.remove::<MatchedPath>().is_some() {
            extensions.extend(captures(&nested, &prefix).unwrap_or_default());
        }
        Self { original, prefix }
    }

    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The envelope's URI before any prefix was stripped.
    pub(crate) fn uri(&self) -> Option<&Uri> {
        self.original.as_ref()
    }

    /// Gives the call at `uri` the `OriginalUri` that the outer routers would have.
    #[inline(always)]
    pub(crate) fn mark(
        &self,
        extensions: &mut Extensions,
        uri: &Uri,
        set: impl FnOnce(&mut Uri, Bytes) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        if !self.prefix.is_empty() {
            let rest = uri.path_and_query().map_or("/", |rest| rest.as_str());
            let mut original = Uri::default();
            set(&mut original, [&self.prefix, rest].concat().into())?;
            extensions.insert(OriginalUri(original));
        } else if self.original.is_some() {
            extensions.insert(OriginalUri(uri.clone()));
        }
        Ok(())
    }
}

/// The path captures of `prefix` alone, to replace those of the route that the envelope matched.
///
/// Their type is private to axum, so only a router can make them.
fn captures(pattern: &str, prefix: &str) -> Option<Extensions> {
    let echo = axum::routing::any(async |request: Request<Body>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        response
    });
    let mut router: Router = Router::new()
        .without_v07_checks()
        .route(&format!("{pattern}/"), echo);
    let request = Request::get(format!("{prefix}/"))
        .body(Body::empty())
        .ok()?;
    let mut extensions = router
        .call(request)
        .now_or_never()?
        .ok()?
        .into_parts()
        .0
        .extensions;
    extensions.remove::<OriginalUri>();
    extensions.remove::<MatchedPath>();
    Some(extensions)
}
