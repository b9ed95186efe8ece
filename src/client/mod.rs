//! An HTTP batch client, for integration tests and for programs that call a batch endpoint.
//!
//! The manual has a page on [batches in tests](crate::manual::testing), and one on
//! [gathering single requests](crate::manual::gather) into batches.
//!
//! ```
//! # use axum::{Router, routing::get};
//! # use tower_http_batch::{BatchLayer, RouterExt};
//! use tower_http_batch::client::BatchRequest;
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_http_batch::client::Error> {
//! let app = Router::new().route("/hello", get(|| async { "Hello" })).with_batch(BatchLayer::new());
//! let responses = BatchRequest::multipart("/batch").get("/hello").get("/other").send(app).await?;
//! assert_eq!(responses[0].body(), "Hello");
//! assert_eq!(responses[1].status(), 404, "{responses:#?}");
//! # Ok(()) }
//! ```

mod call;
mod content;
mod error;
mod format;
#[cfg(feature = "tokio")]
mod gather;
#[cfg(feature = "json")]
mod json;
mod links;
mod multipart;
mod pairing;
mod receive;
mod request;
mod response;
mod response_ext;
#[cfg(feature = "axum")]
mod through;

pub use content::Content;
#[cfg(feature = "json")]
pub use content::JsonBody;
pub use error::Error;
#[cfg(feature = "tokio")]
pub use gather::{Gather, GatherBody, GatherFuture, GatherLayer, Gathered, Targets};
pub use request::BatchRequest;
pub use response::BatchResponse;
pub use response_ext::AnswerExt;
#[cfg(feature = "axum")]
pub use through::through_batches;
