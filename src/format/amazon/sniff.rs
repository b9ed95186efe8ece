//! Tells a SOAP batch from the app's own requests.

use bytes::Bytes;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::document::SOAP;
use super::split::MULTI;
use crate::wire::media::MediaType;
use crate::wire::text;

/// Returns whether `body` is a batch, and reads no more than it needs to. A body with a DTD counts
/// as a batch, so that it is rejected.
pub(super) fn shows_batch(body: &[u8]) -> bool {
    let is_wide = body.iter().take(4).any(|&byte| byte == 0);
    let convert = || text::to_utf8(&Bytes::copy_from_slice(body), MediaType::default()).ok();
    let converted = is_wide.then(convert).flatten();
    let body = converted.as_deref().unwrap_or(body);
    // `from_utf8` is several times faster than the lossy conversion, so it is tried first.
    let text = std::str::from_utf8(body).map_or_else(|_| String::from_utf8_lossy(body), Into::into);
    let mut reader = Reader::from_str(&text);
    reader.config_mut().check_end_names = false;
    let (mut depth, mut in_body, mut requests, mut has_dtd) = (0usize, false, 0, false);
    loop {
        let (tag, is_empty) = match reader.read_event() {
            Ok(Event::Start(tag)) => (tag, false),
            Ok(Event::Empty(tag)) => (tag, true),
            Ok(Event::Eof) | Err(_) => return has_dtd,
            Ok(other) => {
                has_dtd |= matches!(other, Event::DocType(_));
                depth = depth.saturating_sub(usize::from(matches!(other, Event::End(_))));
                continue;
            }
        };
        if depth < 4 {
            match (depth, tag.local_name().into_inner()) {
                (0, _) if !is_soap_1_1(&tag) => return false,
                _ if has_dtd => return true,
                (1, name) => in_body = name == "Body",
                (2, MULTI) | (3, "Shared") if in_body => return true,
                (3, "Request") if in_body && requests == 1 => return true,
                (3, "Request") if in_body => requests += 1,
                _ => {}
            }
        }
        depth += usize::from(!is_empty);
    }
}

/// Returns whether `root` is an envelope in SOAP 1.1's namespace, or in none.
fn is_soap_1_1(root: &BytesStart<'_>) -> bool {
    let declaration = match root.name().prefix() {
        Some(prefix) => format!("xmlns:{}", prefix.into_inner()),
        None => "xmlns".to_owned(),
    };
    let mut attributes = root.attributes();
    let own = attributes
        .with_checks(false)
        .map_while(Result::ok)
        .find(|attribute| attribute.key.0 == declaration);
    root.local_name().into_inner() == "Envelope"
        && own.is_none_or(|own| own.value.is_empty() || own.value == SOAP)
}
