//! What a call is made of.

#[cfg(all(feature = "amazon", feature = "client", feature = "odata"))]
mod as_if_alone;
mod inheritance;
