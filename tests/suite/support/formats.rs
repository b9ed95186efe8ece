//! The same batch, written in each format.

use axum::body::Body;
use axum::extract::Request;
use serde_json::{Value, json};
use tower_http_batch::BatchLayer;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Multipart,
    Json,
    ODataMultipart,
    ODataJson,
    Query,
    Soap,
}

/// The formats that the crate's features have.
pub(crate) const ALL: &[Format] = &[
    Format::Multipart,
    Format::Json,
    #[cfg(feature = "odata")]
    Format::ODataMultipart,
    #[cfg(feature = "odata")]
    Format::ODataJson,
    #[cfg(feature = "amazon")]
    Format::Query,
    #[cfg(feature = "amazon")]
    Format::Soap,
];

/// Those of them in which a call has a target and headers of its own.
pub(crate) const WITH_HEADS: &[Format] =
    ALL.split_at(if cfg!(feature = "odata") { 4 } else { 2 }).0;

/// Those of `formats` that the crate's features have.
pub(crate) fn enabled<const N: usize>(formats: [Format; N]) -> impl Iterator<Item = Format> {
    formats.into_iter().filter(|format| ALL.contains(format))
}

pub(crate) fn json_formats() -> impl Iterator<Item = Format> {
    enabled([Format::Json, Format::ODataJson])
}

pub(crate) fn every_format() -> BatchLayer {
    let layer = BatchLayer::new();
    #[cfg(feature = "odata")]
    let layer = layer.endpoint(
        "/$batch",
        tower_http_batch::format::OData::new().groups_without_rollback(),
    );
    #[cfg(feature = "amazon")]
    let layer = layer
        .endpoint(
            "/query",
            tower_http_batch::format::Query::alexa().max_calls(usize::MAX),
        )
        .endpoint(
            "/soap",
            tower_http_batch::format::Soap::alexa().max_calls(usize::MAX),
        );
    layer
}

/// A POST's target and headers.
pub(crate) type Call<'a> = (&'a str, &'a [(&'a str, &'a str)]);

impl Format {
    pub(crate) fn path(self) -> &'static str {
        match self {
            Self::Multipart | Self::Json => "/batch",
            Self::ODataMultipart | Self::ODataJson => "/$batch",
            Self::Query => "/query",
            Self::Soap => "/soap",
        }
    }

    pub(crate) fn media(self) -> &'static str {
        match self {
            Self::Multipart | Self::ODataMultipart => MIXED,
            Self::Json | Self::ODataJson => "application/json",
            Self::Query => FORM,
            Self::Soap => "text/xml",
        }
    }

    pub(crate) fn is_sequential(self) -> bool {
        self == Self::ODataMultipart
    }

    /// Returns the status for a batch that can be read but not served.
    pub(crate) fn bad_batch(self) -> u16 {
        if self == Self::Soap { 500 } else { 400 }
    }

    pub(crate) fn is_odata(self) -> bool {
        matches!(self, Self::ODataJson | Self::ODataMultipart)
    }

    pub(crate) fn post(self, body: impl Into<Body>) -> Request {
        post(self.path(), self.media(), body)
    }

    /// Returns the body of a batch. Amazon's calls take neither the target nor the headers.
    pub(crate) fn write(self, calls: &[Call<'_>]) -> String {
        let each = |write: &dyn Fn(usize, Call<'_>) -> String, between| {
            let written = (1..).zip(calls).map(|(number, call)| write(number, *call));
            written.collect::<Vec<_>>().join(between)
        };
        let headers = |headers: &[(&str, &str)]| {
            let member = |(name, value): &(&str, &str)| format!("{}:{}", json!(name), json!(value));
            headers.iter().map(member).collect::<Vec<_>>().join(",")
        };
        match self {
            Self::Multipart | Self::ODataMultipart => {
                let part = |id, (target, headers): Call<'_>| {
                    let lines = headers
                        .iter()
                        .map(|(name, value)| format!("\r\n{name}: {value}"));
                    let lines: String = lines.collect();
                    format!("--b\r\nContent-ID: {id}\r\n\r\nPOST {target}{lines}\r\n")
                };
                each(&part, "") + "--b--\r\n"
            }
            Self::Json | Self::ODataJson => {
                let url = if self == Self::Json {
                    "relative_url"
                } else {
                    "url"
                };
                let object = |id, (target, own): Call<'_>| {
                    let (target, own) = (Value::from(target), headers(own));
                    format!(r#"{{"id":{id},"method":"post","{url}":{target},"headers":{{{own}}}}}"#)
                };
                match self {
                    Self::Json => format!("[{}]", each(&object, ",")),
                    _ => format!(r#"{{"requests":[{}]}}"#, each(&object, ",")),
                }
            }
            Self::Query => format!("Action=A&{}", each(&|n, _| format!("A.{n}.B="), "&")),
            Self::Soap => {
                let requests = "<Request/>".repeat(calls.len());
                format!("<Envelope><Body><A><Shared/>{requests}</A></Body></Envelope>")
            }
        }
    }

    /// Returns the body of a batch of `count` plain calls.
    pub(crate) fn calls(self, count: usize) -> String {
        self.write(&vec![("/a", &[][..]); count])
    }

    /// Returns the slots of a response in one of [`WITH_HEADS`].
    pub(crate) fn slots(self, answer: &TestResponse) -> Vec<TestResponse> {
        if self.media() == MIXED {
            return answer.parts();
        }
        let slot = |slot: &Value| {
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let headers: Vec<_> = match &slot["headers"] {
                Value::Array(all) => all
                    .iter()
                    .map(|h| (text(&h["name"]), text(&h["value"])))
                    .collect(),
                all => all
                    .as_object()
                    .into_iter()
                    .flatten()
                    .map(|(n, v)| (n.clone(), text(v)))
                    .collect(),
            };
            let parse = |(name, value): (String, String)| {
                (
                    name.parse().unwrap(),
                    value.into_bytes().try_into().unwrap(),
                )
            };
            let body = &slot["body"];
            TestResponse {
                status: slot["code"]
                    .as_u64()
                    .or(slot["status"].as_u64())
                    .unwrap_or(0) as u16,
                headers: headers.into_iter().map(parse).collect(),
                body: body.as_str().map_or(body.to_string(), Into::into).into(),
                id: slot["id"].as_str().map(Into::into),
            }
        };
        assert_eq!(answer.status, 200, "{answer:?}");
        let json = answer.json();
        let slots = json.get("responses").unwrap_or(&json).as_array().unwrap();
        slots.iter().map(slot).collect()
    }

    /// Sends `calls` in one of [`WITH_HEADS`], and returns their slots.
    pub(crate) async fn send(self, app: &axum::Router, calls: &[Call<'_>]) -> Vec<TestResponse> {
        self.slots(&send(app, self.post(self.write(calls))).await)
    }
}
