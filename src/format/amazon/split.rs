//! Splits a SOAP batch into envelopes of one `Request` each.

use std::collections::HashSet;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, Method};
use quick_xml::Reader;
use quick_xml::events::Event;

use super::{Operation, Options, SHARED, own_path};
use crate::call::{Draft, Plan};
use crate::error::Refusal;
use crate::format::Head;
use crate::wire::xml::{Element, Scope, missing};
use crate::wire::{Writer, text, xml};

const MULTI: &str = "MultiOperation";
const CREDENTIALS: [&str; 4] = ["Security", "AWSAccessKeyId", "Timestamp", "Signature"];
const SOAP_ACTION: HeaderName = HeaderName::from_static("soapaction");

/// Reads only until a batch shows. A DTD counts as one, so that it is refused.
pub(super) fn is_batch(body: &[u8]) -> bool {
    let converted = body
        .iter()
        .take(4)
        .any(|&byte| byte == 0)
        .then(|| text::to_utf8(&Bytes::copy_from_slice(body)));
    let body = converted
        .as_ref()
        .and_then(|text| text.as_deref().ok())
        .unwrap_or(body);
    let text = String::from_utf8_lossy(body);
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut in_body, mut requests) = (0usize, false, 0);
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag)) => {
                depth += 1;
                match (depth, tag.local_name().into_inner()) {
                    (1, name) if name != "Envelope" => return false,
                    (2, name) => in_body = name == "Body",
                    (3, MULTI) | (4, "Shared") if in_body => return true,
                    (4, "Request") if in_body && requests == 1 => return true,
                    (4, "Request") if in_body => requests += 1,
                    _ => {}
                }
            }
            Ok(Event::End(_)) => depth = depth.saturating_sub(1),
            Ok(Event::DocType(_)) => return true,
            Ok(Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}

pub(super) fn split(
    options: Options,
    shares_credentials: bool,
    head: Head<'_>,
    body: &Bytes,
    plan: &mut Plan,
) -> Result<Vec<Operation>, Refusal> {
    let source = xml::to_utf8(body)?;
    let envelope = Element::parse(text::as_str(&source)?, 6, 200_000)
        .map_err(|cause| Refusal::malformed_batch(format!("the XML cannot be read: {cause}")))?;
    let Some((body, [top])) = envelope
        .child("Body")
        .map(|body| (body, &body.children[..]))
    else {
        return Err(Refusal::malformed_batch(
            "the SOAP Body must hold one element",
        ));
    };
    let body_scope = body.scope(&envelope.scope(&Scope::new()));
    // In `MultiOperation`, an element with only text is a core parameter of every operation.
    let (outer, (outer_core, operations)): (_, (Vec<_>, Vec<_>)) = match top.local_name() {
        MULTI => (
            top.scope(&body_scope),
            top.children
                .iter()
                .partition(|child| child.children.is_empty() && child.has_text()),
        ),
        _ => (body_scope.clone(), (Vec::new(), vec![top])),
    };
    options.admit_operations(operations.len())?;
    let each = operations.iter().map(|operation| {
        let scope = operation.scope(&outer);
        let named = |name| {
            operation
                .children
                .iter()
                .filter(move |child| child.local_name() == name)
        };
        let requests: Vec<_> = named("Request").collect();
        if requests.len() > options.calls {
            return Err(options.too_many_calls(operation.local_name()));
        }
        let mut shared = named("Shared");
        let (shared, None, Some(first)) = (shared.next(), shared.next(), requests.first()) else {
            return Err(Refusal::malformed_batch(
                "an operation needs a Request, and can have one Shared",
            ));
        };
        let core: Vec<_> = (operation.children.iter())
            .filter(|child| !matches!(child.local_name(), "Request" | "Shared"))
            .collect();
        // Where each call's missing children come from, the first source winning.
        let mut sources =
            Vec::from_iter(shared.map(|shared| (shared, Vec::from_iter(&shared.children))));
        if shares_credentials {
            let credentials = first
                .children
                .iter()
                .filter(|child| CREDENTIALS.contains(&child.local_name()));
            sources.push((first, credentials.collect()));
        }
        let offered: usize = sources.iter().map(|(_, children)| children.len()).sum();
        let headers = headers(head, operation.local_name(), &operations);
        for request in &requests {
            plan.next_index()?;
            // Children that the call overrides are not copied, but they are looked at.
            plan.budget.spend(offered, SHARED)?;
            let (mut out, mut paid, none) = (Writer::default(), 0, Scope::new());
            // Paid for element by element, as each may repeat long declarations.
            let mut copy = |out: &mut Writer, element: &Element<'_>, missing: &Scope<'_>| {
                element.copy(out, missing);
                plan.budget
                    .spend(out.len() - std::mem::replace(&mut paid, out.len()), SHARED)
            };
            envelope.open(&mut out, &none);
            envelope
                .child("Header")
                .map_or(Ok(()), |header| copy(&mut out, header, &none))?;
            body.open(&mut out, &none);
            operation.open(&mut out, &missing(&outer, &body_scope));
            let moved = missing(&outer, &scope);
            outer_core
                .iter()
                .try_for_each(|core| copy(&mut out, core, &moved))?;
            core.iter()
                .try_for_each(|core| copy(&mut out, core, &none))?;
            request.open(&mut out, &none);
            let mut taken: HashSet<_> = request.children.iter().map(Element::local_name).collect();
            for (from, children) in &sources {
                let moved = missing(&from.scope(&scope), &request.scope(&scope));
                let given = children.iter().copied();
                (given
                    .clone()
                    .filter(|child| !taken.contains(child.local_name())))
                .try_for_each(|child| copy(&mut out, child, &moved))?;
                taken.extend(given.map(Element::local_name));
            }
            out.put(request.content);
            [request, operation, body, &envelope]
                .iter()
                .for_each(|element| element.close(&mut out));
            plan.budget.spend(out.len() - paid, SHARED)?;
            let (target, headers, body) = (own_path(head, b""), headers.clone(), out.take());
            plan.push(
                None,
                Ok(Draft {
                    method: Method::POST,
                    target,
                    headers,
                    body,
                    ..Draft::default()
                }),
            );
        }
        Ok(Operation {
            name: operation.local_name().to_owned(),
            calls: requests.len(),
            namespace: operation.namespace(&scope).to_owned(),
        })
    });
    each.collect()
}

/// A `SOAPAction` that ends in `MultiOperation` or an operation's name gets the call's instead.
fn headers(head: Head<'_>, name: &str, all: &[&Element<'_>]) -> Vec<(HeaderName, HeaderValue)> {
    let action = head.headers.get(SOAP_ACTION).and_then(|action| {
        let action = action.to_str().ok()?;
        let uri = action.trim_end_matches('"');
        let last = uri.rsplit(['/', '#', ':', '"']).next()?;
        (last == MULTI || all.iter().any(|operation| operation.local_name() == last))
            .then_some(())?;
        HeaderValue::try_from([&uri[..uri.len() - last.len()], name, &action[uri.len()..]].concat())
            .ok()
    });
    let media = (CONTENT_TYPE, HeaderValue::from_static(super::XML));
    [media]
        .into_iter()
        .chain(action.map(|action| (SOAP_ACTION, action)))
        .collect()
}
