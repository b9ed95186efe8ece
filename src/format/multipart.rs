//! Google's multipart format.

use bytes::Bytes;
use http::response;

use super::encode::reply;
use super::http_part::{Echoes, PartReader, may_hold_calls, put_response};
use super::{Claim, Codec, Decoded, Decoding, Encode, EncodeBody, EncodeLong, Format, Head, Slot};
use crate::error::{BoxError, Refusal};
use crate::format::Finishing;
use crate::model::{BufferedResponse, Limits, Outcome, Plan, Root, TargetRules};
use crate::wire::Writer;
use crate::wire::media::{BINARY, MIXED};
use crate::wire::multipart::{
    Boundary, PartHead, Parts, put_headers, put_part_head, put_status_line,
};

/// Google's batch format: `multipart/mixed`, with one HTTP request in each part.
///
/// The response has one part for each call, in request order unless the layer has
/// `allow_unordered`. A `Content-ID` comes back with `response-` before it. See the
/// [manual](crate::manual::multipart).
///
/// ```
/// use tower_http_batch::{BatchLayer, format::Multipart};
///
/// let strict = Multipart::new().one_api().paths_only();
/// let layer = BatchLayer::empty().endpoint("/batch/{batch_api}/{batch_version}", strict);
/// ```
#[doc(alias = "google")]
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Multipart {
    targets: TargetRules,
}

impl Multipart {
    /// Creates the format as Google's own clients use it. It accepts any path, and full URLs on
    /// this host.
    pub fn new() -> Self {
        Self::default()
    }

    /// Resolves both `/a` and `a` under `path`.
    ///
    /// By default, `/a` starts at the host's root and `a` at the endpoint's directory. This sets a
    /// base and does not confine calls: `..` and full URLs can leave it.
    pub fn root(mut self, path: &str) -> Self {
        self.targets.root = Root::path(path);
        self
    }

    /// Rejects a call with 400 if it is not for the batch's API.
    ///
    /// The API is the path that the endpoint's parameters form, so it is `/storage/v1` for a batch
    /// at `/batch/storage/v1`. At an endpoint without parameters, it is the first two segments of
    /// the first call's path.
    pub fn one_api(mut self) -> Self {
        self.targets.one_api = true;
        self
    }

    /// Rejects a call with 400 if it has a full URL. google-cloud-storage sends only such calls.
    pub fn paths_only(mut self) -> Self {
        self.targets.paths_only = true;
        self
    }
}

impl From<Multipart> for Format {
    fn from(format: Multipart) -> Self {
        Self::new(format)
    }
}

impl Codec for Multipart {
    fn name(&self) -> &'static str {
        "multipart"
    }

    fn media_types(&self) -> Vec<&str> {
        vec![MIXED]
    }

    fn claim(&self, head: Head<'_>) -> Claim {
        Claim::batch_if(head.media_type().is(MIXED))
    }

    fn is_batch(&self, head: Head<'_>, body: &[u8]) -> Result<bool, Refusal> {
        Ok(may_hold_calls(head.media_type(), body))
    }

    fn decode<'a>(&'a self, head: Head<'a>, body: Bytes, limits: Limits) -> Decoding<'a> {
        Box::pin(async move {
            let mut plan = Plan::new(limits);
            plan.targets = self.targets.clone();
            plan.calls.reserve(body.len() / 64);
            let mut parts = Parts::new(head.media_type(), &body, &body)?;
            let mut reader = PartReader::new(&body);
            while let Some(part) = parts.next_unchecked()? {
                let index = plan.calls.next_index()?;
                let mut head = PartHead::default();
                let content = part.open(&mut head);
                let call = reader.read(index, &parts, part, &head, content)?;
                plan.calls
                    .push(head.id.as_deref().filter(|id| !id.is_empty()), call);
            }
            let boundary = Boundary::random("batchresponse_")?;
            let reply = reply(
                boundary.content_type(MIXED),
                Encoder {
                    boundary,
                    echoes: reader.echoes,
                    is_announced: false,
                },
            );
            Ok(Decoded { plan, reply })
        })
    }
}

struct Encoder {
    boundary: Boundary,
    echoes: Echoes,
    /// Whether the next part's delimiter has been written already.
    is_announced: bool,
}

impl Encoder {
    #[inline]
    fn open_part(&mut self, slot: Slot<'_>, out: &mut Writer) {
        if !std::mem::take(&mut self.is_announced) {
            self.boundary.open_part(out);
        }
        let id = slot.id.map(|id| match id {
            [b'<', rest @ ..] if rest.ends_with(b">") => [b"<response-", rest],
            bare => [b"response-", bare],
        });
        put_part_head(out, self.echoes.has_msgtype(slot.index), "", id);
    }
}

impl Encode for Encoder {
    fn slot(&mut self, slot: Slot<'_>, outcome: Outcome, out: &mut Writer) {
        self.open_part(slot, out);
        let mut response = outcome.into_buffered();
        self.echoes.add_own_id(slot.index, &mut response.headers);
        put_response(out, &response);
    }

    fn finish<'a>(&'a mut self, _: &'a mut response::Parts, out: &'a mut Writer) -> Finishing<'a> {
        Box::pin(async {
            self.boundary.close(out);
            out.put("\r\n");
        })
    }

    fn pairs_by_id(&self) -> bool {
        true
    }

    fn announce_slot(&mut self, out: &mut Writer) {
        self.boundary.open_part(out);
        self.is_announced = true;
    }

    fn streams(&self) -> bool {
        true
    }

    fn long_bodies(&mut self) -> Option<&mut dyn EncodeLong> {
        Some(self)
    }
}

impl EncodeLong for Encoder {
    fn open(
        &mut self,
        slot: Slot<'_>,
        response: &BufferedResponse,
        length: Option<u64>,
        out: &mut Writer,
    ) -> Box<dyn EncodeBody> {
        self.open_part(slot, out);
        put_status_line(out, response.status);
        // Some clients cannot read a response that has no headers at all.
        if length.is_none() && !response.headers.contains_key(http::header::CONTENT_TYPE) {
            out.put("Content-Type: ").put(BINARY).put("\r\n");
        }
        let mut headers = response.headers.clone();
        self.echoes.add_own_id(slot.index, &mut headers);
        put_headers(out, &headers, length);
        Box::new(Verbatim)
    }
}

struct Verbatim;

impl EncodeBody for Verbatim {
    fn piece(&mut self, piece: Bytes, out: &mut Writer) -> Result<(), BoxError> {
        out.piece(&piece);
        Ok(())
    }
}
