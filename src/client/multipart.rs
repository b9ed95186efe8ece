//! The client's side of Google's and OData's multipart formats.

use bytes::Bytes;
use http::{HeaderValue, Response};

use super::call::{OutgoingCall, Slot};
use super::error::Error;
use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::head::HeadError;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::multipart::{
    Boundary, Content, Message, PartHead, Parts, put_headers, put_part_head,
};

/// The details in which Google's and OData's multipart formats differ.
#[derive(Clone, Copy)]
pub(super) struct Style {
    /// Further lines in each part's head.
    part_headers: &'static str,
    /// Whether an id goes out as `<id>`, and comes back as `<response-id>`.
    wraps_ids: bool,
}

impl Style {
    pub(super) const GOOGLE: Self = Self {
        part_headers: "",
        wraps_ids: true,
    };

    #[cfg(feature = "odata")]
    pub(super) const ODATA: Self = Self {
        part_headers: "Content-Transfer-Encoding: binary\r\n",
        wraps_ids: false,
    };

    fn put_call(self, out: &mut Writer, boundary: &mut Boundary, call: &OutgoingCall, id: &str) {
        let wrapped = self.wraps_ids.then(|| ["<", id, ">"].concat());
        boundary.open_part(out);
        put_part_head(
            out,
            false,
            self.part_headers,
            Some([b"", wrapped.as_deref().unwrap_or(id).as_bytes()]),
        );
        let request = &call.request;
        out.put(request.method().as_str())
            .put(" ")
            .put(&call.target)
            .put(" HTTP/1.1\r\n");
        let has_length =
            !request.body().is_empty() || request.headers().contains_key("content-length");
        put_headers(
            out,
            request.headers(),
            has_length.then_some(request.body().len() as u64),
        );
        out.piece(request.body());
    }

    fn slot(
        self,
        source: &Bytes,
        head: &PartHead<'_>,
        content: Result<Content<'_>, HeadError>,
    ) -> Slot {
        let read = || {
            let message = Message::parse(source, content?)?;
            let mut response = Response::new(message.body.clone());
            *response.status_mut() = message.status()?;
            response.headers_mut().extend(message.headers);
            Ok(Some(response))
        };
        let id = head.id.as_deref().map(String::from_utf8_lossy);
        Slot {
            id: id.map(|id| self.own_id(&id).to_owned()),
            response: read(),
        }
    }

    fn own_id(self, id: &str) -> &str {
        if !self.wraps_ids {
            return id;
        }
        let bare = id
            .strip_prefix('<')
            .and_then(|id| id.strip_suffix('>'))
            .unwrap_or(id);
        bare.strip_prefix("response-").unwrap_or(bare)
    }
}

/// Returns the envelope's `Content-Type` and body. A group becomes a change set.
pub(super) fn write(
    calls: &[OutgoingCall],
    ids: &[String],
    style: Style,
) -> Result<(HeaderValue, Bytes), Error> {
    let random = |prefix| Boundary::random(prefix).map_err(|refusal| Error::new(refusal.message()));
    let (mut boundary, mut out, mut ids) = (random("batch_")?, Writer::default(), ids.iter());
    for run in calls.chunk_by(OutgoingCall::is_grouped_with) {
        let mut set = run[0]
            .group
            .as_ref()
            .map(|_| random("changeset_"))
            .transpose()?;
        if let Some(set) = &set {
            boundary.open_part(&mut out);
            out.put("Content-Type: ")
                .put(set.content_type(MIXED))
                .put("\r\n\r\n");
        }
        for (call, id) in run.iter().zip(&mut ids) {
            style.put_call(&mut out, set.as_mut().unwrap_or(&mut boundary), call, id);
        }
        if let Some(set) = &mut set {
            set.close(&mut out);
        }
    }
    boundary.close(&mut out);
    Ok((
        boundary.content_type(MIXED),
        out.put("\r\n").take().into_bytes(),
    ))
}

/// Adds the slots of `body` to `slots`. Change sets are flattened.
pub(super) fn read(
    media: MediaType<'_>,
    body: &Bytes,
    style: Style,
    slots: &mut Vec<Slot>,
) -> Result<(), Refusal> {
    let mut parts = Parts::new(media, body, body)?;
    while let Some(part) = parts.next()? {
        let mut head = PartHead::default();
        let content = part.open(&mut head);
        let media = MediaType::new(&head.content_type);
        if !media.is_multipart() {
            slots.push(style.slot(body, &head, content));
            continue;
        }
        let mut set = Parts::new(media, body, content?.bytes())?;
        while let Some(part) = set.next()? {
            let mut head = PartHead::default();
            let content = part.open(&mut head);
            slots.push(style.slot(body, &head, content));
        }
    }
    Ok(())
}
