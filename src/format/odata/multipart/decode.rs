//! Decodes parts and change sets into a plan.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

use super::encode::Encoder;
use crate::error::Refusal;
use crate::format::http_part::{CONTENT_ID, PartReader};
use crate::format::odata::links::{Naming, link};
use crate::format::odata::protocol::is_version_4;
use crate::format::odata::rules::Rules;
use crate::format::{Head, Reply};
use crate::model::{Drafts, Order, Plan};
use crate::wire::entity::ServiceRoot;
use crate::wire::media::MediaType;
use crate::wire::multipart::{PartHead, Parts};
use crate::wire::preferences::Continuation;

pub(in crate::format::odata) async fn decode(
    head: Head<'_>,
    body: &Bytes,
    rules: Rules,
    root: ServiceRoot,
    plan: &mut Plan,
) -> Result<Reply, Refusal> {
    let mut sets = Vec::new();
    let parts = Parts::new(head.media_type(), body, body)?;
    let mut reader = PartReader::new(body);
    read_parts(&mut reader, parts, &mut plan.calls, Some(&mut sets))?;
    if !rules.flat {
        plan.dependencies.groups.clone_from(&sets);
    }
    link(plan, Naming::BySet(&sets), &[], rules, root).await?;

    let preference = Continuation::of(head.headers);
    let stops = rules.stops(preference.as_ref(), is_version_4(head.headers));
    plan.dependencies.order = if stops {
        Order::UntilError
    } else {
        Order::Sequential
    };
    let mut reply = Encoder::reply(rules, &plan.dependencies.groups, reader.echoes, stops)?;
    if let Some(preference) = preference.filter(|preference| preference.continues) {
        let name = HeaderValue::from_static(preference.name);
        reply.headers_mut().insert("preference-applied", name);
    }
    if rules.accepted {
        *reply.status_mut() = StatusCode::ACCEPTED;
    }
    Ok(reply)
}

/// Reads the parts into `calls`, and records their change sets in `sets`. Inside a change set,
/// `sets` is `None`.
fn read_parts<'a>(
    reader: &mut PartReader<'a>,
    mut parts: Parts<'a>,
    calls: &mut Drafts,
    mut sets: Option<&mut Vec<Range<usize>>>,
) -> Result<(), Refusal> {
    while let Some(part) = parts.next_unchecked()? {
        let index = calls.next_index()?;
        let mut head = PartHead::default();
        let content = part.open(&mut head);
        let media = MediaType::new(&head.content_type);
        if media.is_multipart() {
            let bad = |problem: &str| {
                Refusal::malformed_batch(format!("a change set {problem}")).in_call(index)
            };
            parts.check_part(part)?;
            let sets = sets.as_mut().ok_or_else(|| bad("cannot hold another"))?;
            let content = head.check_for_change_set().and(content);
            let content = content.map_err(|error| bad(&format!("cannot be read: {error}")))?;
            read_parts(
                reader,
                Parts::new(media, reader.source, content.bytes())?,
                calls,
                None,
            )?;
            if calls.len() == index {
                return Err(bad("is empty"));
            }
            sets.push(index..calls.len());
            continue;
        }
        let call = reader.read(index, &parts, part, &head, content)?;
        // Version 2 clients put the id among the request's headers.
        let inner = || {
            let id = call.as_ref().ok()?.header(&CONTENT_ID)?;
            Some(id.as_bytes().to_vec().into())
        };
        let id = head.id.or_else(inner);
        calls.push(id.as_deref().filter(|id| !id.is_empty()), call);
    }
    Ok(())
}
