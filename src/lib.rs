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
//! The [`format`](mod@format) module has the wire formats that an endpoint can take.
//!
//! # Features
//!
//! The first four are on by default. With none, Google's multipart format works on any executor.
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` | `RouterExt`, and correct routing state in calls |
//! | `json` | The JSON format of Facebook and lemric |
//! | `tokio` | Deadlines, spawned calls and streamed answers |
//! | `hyper` | Keeps hyper's upgrade handle out of calls; part of `axum` and `tokio` |
//! | `amazon` | Amazon's query and SOAP formats |
//! | `odata` | OData's and Microsoft Graph's formats, with transactions |
//! | `client` | A batch client, for integration tests |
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
mod future;
#[cfg(feature = "hyper-service")]
mod hyper;
mod layer;
mod model;
mod no_batch;
mod request;
mod runtime;
mod seam;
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
pub use self::model::{CallInfo, CallReport, DecodedBatch};
pub use self::no_batch::{NoBatch, NoBatchFuture, NoBatchLayer};
pub use self::service::Batch;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/json.md")]
#[doc = include_str!("../docs/layers.md")]
#[cfg_attr(feature = "client", doc = include_str!("../docs/testing.md"))]
struct Manual;
