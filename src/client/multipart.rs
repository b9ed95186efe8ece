//! The client's side of Google's multipart format.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response};

use super::{Call, Error, Slot};
use crate::error::Refusal;
use crate::wire::Writer;
use crate::wire::boundary::Boundary;
use crate::wire::media::{MIXED, MediaType};
use crate::wire::message::{Message, put_headers, put_part_head};
use crate::wire::mime::Parts;
use crate::wire::part::PartHead;

pub(super) fn write(calls: &[Call], ids: &[String]) -> Result<(HeaderValue, Bytes), Error> {
    let mut boundary =
        Boundary::random("batch_").map_err(|refusal| Error::new(refusal.message()))?;
    let mut out = Writer::default();
    for (Call { request, .. }, id) in calls.iter().zip(ids) {
        boundary.open_part(&mut out);
        put_part_head(&mut out, "", Some([b"<", format!("{id}>").as_bytes()]));
        out.put(format!(
            "{} {} HTTP/1.1\r\n",
            request.method(),
            request.uri()
        ));
        let length = Some(request.body().len() as u64).filter(|&length| length > 0);
        put_headers(&mut out, request.headers(), length);
        out.piece(request.body());
    }
    boundary.close(&mut out);
    Ok((
        boundary.content_type(MIXED),
        out.put("\r\n").take().into_bytes(),
    ))
}

pub(super) fn read(headers: &HeaderMap, body: &Bytes) -> Result<Vec<Slot>, Refusal> {
    let (mut parts, mut slots) = (Parts::new(MediaType::of(headers), body, body)?, Vec::new());
    while let Some(part) = parts.next()? {
        let mut head = PartHead::default();
        let message = Message::parse(body, part.open(&mut head)?)?;
        let mut answer = Response::new(message.body.clone());
        *answer.status_mut() = message.status()?;
        answer.headers_mut().extend(message.headers);
        let id = head.id.as_deref().map(String::from_utf8_lossy).map(|id| {
            let id = id
                .strip_prefix('<')
                .and_then(|id| id.strip_suffix('>'))
                .unwrap_or(&id);
            id.strip_prefix("response-").unwrap_or(id).to_owned()
        });
        slots.push((id, Some(answer)));
    }
    Ok(slots)
}
