//! Builds batches and reads their answers, for integration tests and other clients.
//!
//! ```
//! # use axum::{Router, routing::get};
//! # use tower_http_batch::{BatchLayer, RouterExt};
//! use tower_http_batch::client::BatchRequest;
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_http_batch::client::Error> {
//! let app = Router::new().route("/hello", get(|| async { "Hello" })).with_batch(BatchLayer::new());
//! let answers = BatchRequest::multipart("/batch").get("/hello").get("/other").send(app).await?;
//! assert_eq!(answers[0].body(), "Hello");
//! assert_eq!(answers[1].status(), 404, "{answers:#?}");
//! # Ok(()) }
//! ```

mod content;
mod error;
#[cfg(feature = "json")]
mod json;
mod multipart;
mod request;
mod response;

pub use content::Content;
pub use error::Error;
pub use request::BatchRequest;
pub use response::BatchResponse;

use bytes::Bytes;
use http::{Request, Response};

#[derive(Clone, Debug)]
struct Call {
    id: Option<String>,
    request: Request<Bytes>,
}

/// The id that an answer carries, if any, and the answer, unless it is `null`.
type Slot = (Option<String>, Option<Response<Bytes>>);
