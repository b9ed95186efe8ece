//! Takes one envelope through the steps of a batch. Start at [`serve`](fn@serve).

mod admission;
mod caching;
mod check;
mod cookies;
mod counted;
mod endpoint;
mod guard;
mod read;
mod serve;
mod settings;
mod stream;
mod whole;

pub(crate) use admission::BatchLimit;
pub(crate) use endpoint::Match;
#[cfg(feature = "axum")]
pub(crate) use endpoint::{AppRoutes, Endpoints};
pub(crate) use serve::{Served, serve};
pub(crate) use settings::Settings;
