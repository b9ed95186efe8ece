//! Amazon's query and SOAP formats.

mod caches_and_browsers;
mod query_and_soap;
