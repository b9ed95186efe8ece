//! The future of a request that is served with axum's own body types.

use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::routing::future::RouteFuture;
use http::Response;
use pin_project_lite::pin_project;

use super::app::response_body;
use crate::future::{Intercepted, Kind, KindProj};

pin_project! {
    /// The response future of [`BatchRouter`](crate::BatchRouter).
    #[must_use = "futures do nothing unless polled"]
    pub struct BatchRouterFuture {
        #[pin]
        kind: Kind<RouteFuture<Infallible>, Body, Infallible>,
    }
}

impl BatchRouterFuture {
    #[inline]
    pub(super) fn passed(future: RouteFuture<Infallible>) -> Self {
        Self {
            kind: Kind::Passed { future },
        }
    }

    pub(super) fn intercepted(future: Intercepted<Body, Infallible>) -> Self {
        Self {
            kind: Kind::Intercepted { future },
        }
    }
}

impl Future for BatchRouterFuture {
    type Output = Result<Response<Body>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().kind.project() {
            KindProj::Passed { future } => future.poll(cx),
            KindProj::Intercepted { future } => future
                .as_mut()
                .poll(cx)
                .map_ok(|response| response.map(response_body)),
        }
    }
}

impl fmt::Debug for BatchRouterFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchRouterFuture").finish_non_exhaustive()
    }
}
