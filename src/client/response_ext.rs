//! Reads the body of a call's response.

use std::fmt::Display;

use bytes::Bytes;
use http::Response;

use super::error::Error;
use super::response::CallLine;

/// An extension trait that reads the body of a response from a
/// [`BatchResponse`](super::BatchResponse).
///
/// An error prints the call, its status and its body, so `?` or `unwrap` in a test shows what went
/// wrong.
pub trait AnswerExt: sealed::Sealed {
    /// Returns the body as UTF-8.
    fn text(&self) -> Result<&str, Error>;

    /// Returns the body as JSON, whatever the response's status and type.
    #[cfg(feature = "json")]
    fn json<'a, T: serde::Deserialize<'a>>(&'a self) -> Result<T, Error>;
}

impl AnswerExt for Response<Bytes> {
    fn text(&self) -> Result<&str, Error> {
        std::str::from_utf8(self.body()).map_err(|error| misread(self, "text", error))
    }

    #[cfg(feature = "json")]
    fn json<'a, T: serde::Deserialize<'a>>(&'a self) -> Result<T, Error> {
        let wanted = std::any::type_name::<T>();
        serde_json::from_slice(self.body()).map_err(|error| misread(self, wanted, error))
    }
}

fn misread(response: &Response<Bytes>, wanted: &str, cause: impl Display) -> Error {
    let call = response
        .extensions()
        .get()
        .map_or("the call", |CallLine(line)| line);
    let (status, body) = (response.status(), String::from_utf8_lossy(response.body()));
    let message =
        format!("the response to {call} is not {wanted}: {cause}. It is {status}: {body:.2000}");
    Error::new(message).after_sending()
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for http::Response<bytes::Bytes> {}
}
