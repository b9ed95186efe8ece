//! HTTP batching for any [tower] service.
//!
//! [`BatchLayer`] takes a request that holds many (the *envelope*), serves each of them (a *call*)
//! through the service that it wraps, and puts each answer in its *slot* of one response. A call
//! is served as the same request sent alone would be: same routing, extractors, auth and limits.
//!
//! ```
//! use axum::{Router, routing::get};
//! use tower_http_batch::{BatchLayer, RouterExt};
//!
//! let app = Router::new()
//!     .route("/hello", get(|| async { "Hello" }))
//!     .with_batch(BatchLayer::new());
//! ```
//!
//! It is `with_batch` and not `Router::layer`, because that wraps each route after routing, where a
//! call could reach no other route. On hyper, the line is `BatchLayer::new().wrap_hyper(service)`.
//!
//! The [`manual`] says more about [axum](manual::axum) and [hyper](manual::hyper),
//! [where to put the layer](manual::layers) among auth and other middleware, and
//! [how to choose limits](manual::limits): by default all calls of a batch start at once and have no
//! deadline. Calls can [share their queries](manual::shared_work), and
//! [succeed or fail together](manual::transactions). The [`format`](mod@format) module has the
//! formats that an endpoint can take.
//!
//! # Features
//!
//! The first four are on by default. With none, Google's multipart format and formats of your own
//! work on any executor.
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` | `with_batch`. An axum app needs this however the layer is placed, or calls get the envelope's routing state. |
//! | `json` | The JSON format of Facebook and lemric, which [`BatchLayer::new`] then takes too |
//! | `tokio` | Deadlines, transactions, spawned calls and streamed answers |
//! | `hyper` | Keeps hyper's upgrade handle out of calls. It is part of `axum` and `tokio`. |
//! | `hyper-service` | `wrap_hyper`, for a handler that takes `Request<Incoming>` |
//! | `odata` | OData, Microsoft Graph, SharePoint, Dataverse and Azure Storage |
//! | `amazon` | Amazon's query and SOAP formats |
//! | `client` | A batch client for tests and, with `tokio`, a layer that gathers requests into batches |
//!
//! [tower]: https://docs.rs/tower

#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "axum")]
mod axum;
mod body;
#[cfg(feature = "client")]
pub mod client;
mod dispatch;
mod envelope;
mod error;
pub mod format;
mod framework;
mod future;
#[cfg(feature = "hyper-service")]
mod hyper;
mod layer;
#[cfg(doc)]
pub mod manual;
mod model;
mod no_batch;
mod request;
mod runtime;
mod service;
mod wire;

#[cfg(feature = "axum")]
pub use self::axum::{BatchRouter, BatchRouterFuture, RouterExt};
pub use self::body::{Payload, RequestBody, ResponseBody};
pub use self::error::Refusal;
pub use self::future::ResponseFuture;
#[cfg(feature = "hyper-service")]
pub use self::hyper::HyperBatch;
pub use self::layer::BatchLayer;
#[cfg(feature = "tokio")]
pub use self::model::Transactions;
pub use self::model::{CallInfo, CallReport, DecodedBatch};
pub use self::no_batch::{NoBatch, NoBatchFuture, NoBatchLayer};
pub use self::service::Batch;

#[cfg(all(
    doctest,
    feature = "axum",
    feature = "client",
    feature = "hyper-service"
))]
#[doc = include_str!("../README.md")]
struct Readme;
