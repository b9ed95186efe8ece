//! A store in memory that has transactions, and an app that writes to it.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use axum::extract::{Path, Request};
use axum::routing::any;
use axum::{Extension, Router};
use http::StatusCode;
use http::request::Parts;
use tower_http_batch::{BatchLayer, CallInfo, RouterExt, Transactions};

/// The indexes of the calls whose writes last.
#[derive(Clone, Default)]
pub(crate) struct Store(Arc<Mutex<Vec<usize>>>);

#[derive(Clone, Default)]
pub(crate) struct Pending {
    rows: Store,
    is_used: Arc<AtomicBool>,
}

impl Transactions for Store {
    type Transaction = Pending;
    type Error = Infallible;

    async fn begin(&self, _: &Parts) -> Result<Pending, Infallible> {
        Ok(Pending::default())
    }

    async fn commit(&self, pending: Pending) -> Result<(), Infallible> {
        self.0.lock().unwrap().extend(pending.rows.rows());
        Ok(())
    }

    async fn rollback(&self, _: Pending) -> Result<(), Infallible> {
        Ok(())
    }

    fn took_part(&self, pending: &Pending) -> bool {
        pending.is_used.swap(false, SeqCst)
    }
}

impl Store {
    pub(crate) fn rows(&self) -> Vec<usize> {
        self.0.lock().unwrap().clone()
    }

    pub(crate) fn clear(&self) {
        self.0.lock().unwrap().clear();
    }

    /// Writes in the call's transaction, if it has one.
    fn write(&self, request: &Request) {
        let pending = request.extensions().get::<Pending>();
        pending.inspect(|pending| pending.is_used.store(true, SeqCst));
        let index = request.extensions().get::<CallInfo>().unwrap().index();
        let rows = pending.map_or(self, |pending| &pending.rows);
        rows.0.lock().unwrap().push(index);
    }

    /// `/in/{code}` writes in the transaction and `/out/{code}` beside it. Any other path writes
    /// in it, and fails as the third call.
    pub(crate) fn app(&self, layer: BatchLayer) -> Router {
        let status = |code| StatusCode::from_u16(code).unwrap();
        let inside = async move |store: Extension<Store>, Path(code), request| {
            store.write(&request);
            status(code)
        };
        let outside =
            async move |store: Extension<Store>, Path(code), call: Extension<CallInfo>| {
                store.0.0.lock().unwrap().push(call.index());
                status(code)
            };
        let other =
            async move |store: Extension<Store>, call: Extension<CallInfo>, request: Request| {
                assert!(
                    !request
                        .headers()
                        .keys()
                        .any(|name| name.as_str().ends_with("isolation"))
                );
                assert!(!request.uri().to_string().contains("atomic"));
                store.write(&request);
                (status(if call.index() == 2 { 409 } else { 200 }), "<Done/>")
            };
        Router::new()
            .route("/in/{code}", any(inside))
            .route("/out/{code}", any(outside))
            .fallback(other)
            .layer(Extension(self.clone()))
            .with_batch(layer)
    }
}
