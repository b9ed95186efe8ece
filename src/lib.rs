//! Middleware that adds HTTP batching to any [tower] service.
//!
//! A batch is one HTTP request (the *envelope*) that holds many sub-requests (the *calls*).
//! [`BatchLayer`] sends each call to the service that it wraps, and puts each call's response in
//! its *slot* of one combined response. A call is served like the same request sent alone, with the
//! same routing and extractors, and with the same authorization and limits if that middleware is
//! inside the layer.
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
//! Use `with_batch` and not `Router::layer`. The latter wraps each route after routing, so a call
//! could not reach any other route. On hyper, write `BatchLayer::new().wrap_hyper(service)`.
//!
//! The [`manual`] has more about [axum](manual::axum) and [hyper](manual::hyper), [where to put the
//! layer](manual::axum#the-order-of-layers) among your other middleware, and [how to choose limits](manual::deploying#limits-and-timeouts).
//! By default, all calls of a batch start at once and have no timeout. Calls can [share their
//! queries](manual::shared_work), and [succeed or fail together](manual::transactions). The
//! [`format`](mod@format) module has the formats that an endpoint can accept.
//!
//! # Features
//!
//! The first four features are on by default. Without any feature, Google's multipart format and
//! custom formats work on any executor.
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` | `with_batch`. An axum app needs this feature wherever the layer is placed, or calls would inherit the batch route's routing state. |
//! | `json` | The JSON format of Facebook and lemric, which [`BatchLayer::new`] then also accepts |
//! | `tokio` | Timeouts, transactions, spawned calls and streamed responses |
//! | `hyper` | Keeps hyper's upgrade handle out of calls. `axum` and `tokio` enable it. |
//! | `hyper-service` | `wrap_hyper`, for a handler that takes `Request<Incoming>` |
//! | `odata` | OData, Microsoft Graph, SharePoint, Dataverse and Azure Storage |
//! | `amazon` | Amazon's query and SOAP formats |
//! | `client` | A batch client for tests and, with `tokio`, middleware that gathers requests into batches |
//!
//! [tower]: https://docs.rs/tower

#![cfg_attr(docsrs, feature(doc_cfg))]
#![warn(clippy::disallowed_methods)]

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
