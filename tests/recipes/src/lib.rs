//! The recipes of the manual's pages on other services and on OpenAPI. Each module is one of their
//! code blocks.

pub mod boxed;
pub mod grpc;
pub mod lambda;
pub mod openapi;
pub mod warp_filter;
