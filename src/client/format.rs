//! The formats that the client can send, and what each of them can express.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};

use super::call::{OutgoingCall, Slot};
use super::error::Error;
#[cfg(feature = "json")]
use super::json;
use super::multipart::{self, Style};
use crate::error::Refusal;
use crate::wire::media::MediaType;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Multipart,
    #[cfg(feature = "json")]
    Json,
    #[cfg(feature = "odata")]
    ODataJson,
    #[cfg(feature = "odata")]
    ODataMultipart,
}

/// Which relations between calls a format can express.
#[derive(Default)]
pub(super) struct Abilities {
    pub(super) dependencies: bool,
    pub(super) groups: bool,
    /// References such as `{result=id:$.path}`.
    pub(super) value_references: bool,
    /// References such as `$id`.
    pub(super) entity_references: bool,
}

impl Format {
    pub(super) fn abilities(self) -> Abilities {
        match self {
            Self::Multipart => Abilities::default(),
            #[cfg(feature = "json")]
            Self::Json => Abilities {
                dependencies: true,
                value_references: true,
                ..Abilities::default()
            },
            #[cfg(feature = "odata")]
            Self::ODataJson | Self::ODataMultipart => Abilities {
                dependencies: true,
                groups: true,
                entity_references: true,
                value_references: false,
            },
        }
    }

    /// Returns whether the handler gets the headers and the body of `call` exactly as they are.
    #[cfg(any(feature = "axum", feature = "tokio"))]
    pub(super) fn keeps(self, call: &OutgoingCall) -> bool {
        let headers = call.request.headers();
        match self {
            // The server would trim whitespace around a header value.
            _ if headers
                .values()
                .any(|value| value.as_bytes().trim_ascii() != value.as_bytes()) =>
            {
                false
            }
            Self::Multipart => !has_typed_line_end(call),
            #[cfg(feature = "json")]
            Self::Json => json::facebook::keeps(headers, call.request.body()),
            #[cfg(feature = "odata")]
            Self::ODataJson => json::odata::keeps(headers, call.request.body()),
            #[cfg(feature = "odata")]
            Self::ODataMultipart => !has_typed_line_end(call),
        }
    }

    /// Returns the envelope's body, and adds the matching `Content-Type` to its `headers`.
    pub(super) fn write(
        self,
        calls: &[OutgoingCall],
        ids: &[String],
        headers: &mut HeaderMap,
    ) -> Result<Bytes, Error> {
        #[cfg(feature = "json")]
        const JSON: HeaderValue = HeaderValue::from_static(crate::wire::media::JSON);
        let (media, body): (HeaderValue, _) = match self {
            Self::Multipart => multipart::write(calls, ids, Style::GOOGLE)?,
            #[cfg(feature = "json")]
            Self::Json => (JSON, json::facebook::write(calls, headers)?),
            #[cfg(feature = "odata")]
            Self::ODataJson => (JSON, json::odata::write(calls, ids)?),
            #[cfg(feature = "odata")]
            Self::ODataMultipart => {
                if calls.iter().any(|call| !call.after.is_empty()) {
                    stop_at_first_error(headers)?;
                }
                multipart::write(calls, ids, Style::ODATA)?
            }
        };
        headers.insert(http::header::CONTENT_TYPE, media);
        Ok(body)
    }

    pub(super) fn is_odata(self) -> bool {
        self.abilities().entity_references
    }

    /// Adds the slots of a response to `slots`, up to the first syntax error.
    pub(super) fn read(
        self,
        headers: &HeaderMap,
        body: &Bytes,
        slots: &mut Vec<Slot>,
    ) -> Result<(), Refusal> {
        let media = MediaType::of(headers);
        match self {
            Self::Multipart => multipart::read(media, body, Style::GOOGLE, slots),
            #[cfg(feature = "json")]
            Self::Json => json::facebook::read(body, slots),
            // A server may respond in OData's other format.
            #[cfg(feature = "odata")]
            Self::ODataJson | Self::ODataMultipart if media.is_multipart() => {
                multipart::read(media, body, Style::ODATA, slots)
            }
            #[cfg(feature = "odata")]
            Self::ODataJson | Self::ODataMultipart => json::odata::read(body, slots),
        }
    }

    /// Returns whether [`read`](Self::read) takes a multipart response.
    pub(super) fn reads_multipart(self) -> bool {
        self == Self::Multipart || self.is_odata()
    }
}

/// Returns whether the server would take text in the call's head for a mistyped `\r\n`.
#[cfg(any(feature = "axum", feature = "tokio"))]
fn has_typed_line_end(call: &OutgoingCall) -> bool {
    let values = call.request.headers().values().map(HeaderValue::as_bytes);
    let mut texts = values.chain([call.target.as_bytes()]);
    texts.any(|text| text.contains(&b'\\') && crate::wire::multipart::has_typed_line_end(text))
}

/// Asks the server to stop at the first error. Parts run in order, so this keeps a call from
/// running after its parent has failed.
#[cfg(feature = "odata")]
fn stop_at_first_error(headers: &mut HeaderMap) -> Result<(), Error> {
    use crate::wire::preferences::Continuation;
    match Continuation::of(headers) {
        None => {
            _ = headers.append(
                "prefer",
                HeaderValue::from_static("odata.continue-on-error=false"),
            )
        }
        Some(wish) if wish.continues => {
            return Err(Error::new(
                "with `continue-on-error`, a call in OData's multipart format cannot \
                 depend on another: use its JSON format",
            ));
        }
        Some(_) => {}
    }
    Ok(())
}
