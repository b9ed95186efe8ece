//! Custom batch formats.
//!
//! Implement [`CustomFormat`], and pass it to [`endpoint`](crate::BatchLayer::endpoint). The
//! [manual](crate::manual::custom) has a complete example.

mod adapter;
mod call;
mod deferred;
mod list;
mod traits;

pub use call::Call;
pub use list::CallList;
#[doc(no_inline)]
pub use mime::{self, Mime};
pub use traits::CustomFormat;

pub use super::head::Head;
