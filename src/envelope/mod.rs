//! Takes one envelope through the steps of a batch. Start at [`serve`](fn@serve).

mod admission;
mod buffered;
mod caching;
mod checks;
mod cookies;
mod endpoint;
mod read;
mod serve;
mod settings;
mod stream;

pub(crate) use admission::BatchLimit;
pub(crate) use endpoint::Match;
#[cfg(feature = "axum")]
pub(crate) use endpoint::{AppRoutes, Endpoints};
pub(crate) use serve::{Served, serve};
pub(crate) use settings::Settings;
