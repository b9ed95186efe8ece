//! Splits a SOAP batch into envelopes of one `Request` each.

use std::collections::HashSet;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue, Method};

use super::document::Root;
use super::merge::Operation;
use super::options::{Options, SHARED, own_path};
use crate::body::Payload;
use crate::error::{Refusal, quote};
use crate::format::Head;
use crate::model::{Draft, Drafts, ExpansionBudget, Plan};
use crate::runtime::YieldCounter;
use crate::wire::media::XML;
use crate::wire::xml::{Element, Scope, missing};
use crate::wire::{Writer, text, xml};

pub(super) const MULTI: &str = "MultiOperation";
const CREDENTIALS: [&str; 4] = ["Security", "AWSAccessKeyId", "Timestamp", "Signature"];
const SOAP_ACTION: HeaderName = HeaderName::from_static("soapaction");

pub(super) async fn split(
    options: Options,
    shares_credentials: bool,
    head: Head<'_>,
    body: &Bytes,
    plan: &mut Plan,
) -> Result<Vec<Operation>, Refusal> {
    let source = xml::to_utf8(body, head.media_type(), usize::MAX)?;
    let envelope = read(text::as_str(&source)?, options, &plan.calls).await?;
    let document = Document::new(&envelope)?;
    options.check_operations(document.operations.len())?;
    let target = own_path(head, b"");
    let (mut operations, mut yield_counter) = (Vec::new(), YieldCounter::default());
    for operation in &document.operations {
        let template = Template::new(&document, operation, shares_credentials)?;
        let headers = headers(head, operation.local_name(), &document.operations);
        for request in &template.requests {
            let draft = Draft {
                method: Method::POST,
                target: target.clone(),
                headers: headers.clone(),
                body: template.envelope(request, &plan.budget)?,
                ..Draft::default()
            };
            let shared: usize = template
                .sources
                .iter()
                .map(|source| source.children.len())
                .sum();
            yield_counter.spend(draft.body.len() + 64 * shared).await;
            plan.calls.push(None, Ok(draft));
        }
        operations.push(Operation {
            name: operation.local_name().to_owned(),
            calls: template.requests.len(),
            namespace: operation.namespace(&template.scope).to_owned(),
        });
    }
    Ok(operations)
}

/// Reads the envelope, and stops at the first call over a limit.
async fn read<'a>(text: &'a str, options: Options, calls: &Drafts) -> Result<Element<'a>, Refusal> {
    let (mut in_all, mut in_operation) = (0, 0);
    let count = |ancestors: &[Element<'a>], element: &Element<'a>| {
        let inside = match ancestors {
            [_, body, inside @ ..] if body.local_name() == "Body" => inside,
            _ => return Ok(true),
        };
        let is_multi = inside.first().is_some_and(|top| top.local_name() == MULTI);
        match &inside[usize::from(is_multi)..] {
            [] => in_operation = 0,
            [operation] if element.local_name() == "Request" => {
                (in_all, in_operation) = (in_all + 1, in_operation + 1);
                if in_operation > options.calls {
                    return Err(options.too_many_calls(operation.local_name()));
                }
                calls.check_count(in_all)?;
            }
            _ => {}
        }
        Ok(true)
    };
    xml::parse(text, 6, count).await
}

/// What all calls of the batch share.
struct Document<'a> {
    envelope: &'a Element<'a>,
    header: Option<&'a Element<'a>>,
    body: &'a Element<'a>,
    /// The namespace declarations that are in scope around the operations.
    scope: Scope<'a>,
    /// The namespaces that an operation must declare when it is moved directly into the Body.
    lifted: Scope<'a>,
    /// In `MultiOperation`, an element with only text is a core parameter of every operation.
    core: Vec<&'a Element<'a>>,
    operations: Vec<&'a Element<'a>>,
}

impl<'a> Document<'a> {
    fn new(envelope: &'a Element<'a>) -> Result<Self, Refusal> {
        let Some((body, root)) = Root::in_body(envelope) else {
            let message = "the SOAP Body must hold one element";
            return Err(Refusal::malformed_batch(message));
        };
        let top = root.element;
        let (scope, (core, operations)) = if top.local_name() == MULTI {
            let is_core = |child: &&Element<'_>| child.children.is_empty() && child.has_text;
            (root.inner(), top.children.iter().partition(is_core))
        } else {
            (root.outer.clone(), (Vec::new(), vec![top]))
        };
        Ok(Self {
            envelope,
            header: envelope.child("Header"),
            body,
            lifted: missing(&scope, &root.outer),
            scope,
            core,
            operations,
        })
    }
}

/// What the calls of one operation share.
struct Template<'a> {
    document: &'a Document<'a>,
    operation: &'a Element<'a>,
    /// The namespace declarations that are in scope inside the operation.
    scope: Scope<'a>,
    core: Vec<&'a Element<'a>>,
    requests: Vec<&'a Element<'a>>,
    /// The sources of the children that a call lacks. The first source that has a child wins.
    sources: Vec<Source<'a>>,
}

/// Elements that each call gets unless it has its own, and their parent element.
struct Source<'a> {
    parent: &'a Element<'a>,
    children: Vec<&'a Element<'a>>,
}

impl<'a> Template<'a> {
    fn new(
        document: &'a Document<'a>,
        operation: &'a Element<'a>,
        shares_credentials: bool,
    ) -> Result<Self, Refusal> {
        let (mut core, mut requests, mut sources) = (Vec::new(), Vec::new(), Vec::new());
        for child in &operation.children {
            match child.local_name() {
                "Request" => requests.push(child),
                "Shared" => sources.push(Source {
                    parent: child,
                    children: Vec::from_iter(&child.children),
                }),
                // A misspelled `Request` would be copied to every call, and would not run as a call
                // itself.
                name if name.eq_ignore_ascii_case("Request")
                    || name.eq_ignore_ascii_case("Shared") =>
                {
                    let message = format!("{} must be spelled `Request` or `Shared`", quote(name));
                    return Err(Refusal::malformed_batch(message));
                }
                _ => core.push(child),
            }
        }
        let (Some(&first), 0..=1) = (requests.first(), sources.len()) else {
            let message = "an operation must have a `Request` element, and can have at most one \
                 `Shared` element";
            return Err(Refusal::malformed_batch(message));
        };
        if shares_credentials {
            let is_credential = |child: &&Element<'_>| CREDENTIALS.contains(&child.local_name());
            sources.push(Source {
                parent: first,
                children: first.children.iter().filter(is_credential).collect(),
            });
        }
        Ok(Self {
            document,
            operation,
            scope: operation.scope(&document.scope),
            core,
            requests,
            sources,
        })
    }

    /// Returns a SOAP envelope that holds only `request`.
    fn envelope(
        &self,
        request: &Element<'_>,
        budget: &ExpansionBudget,
    ) -> Result<Payload, Refusal> {
        let (document, none) = (self.document, Scope::new());
        // Children that the call overrides are not copied, but looking at them is work too.
        for child in self.sources.iter().flat_map(|source| &source.children) {
            budget.spend(1 + child.name.len() / 16, SHARED)?;
        }
        let (mut out, mut paid) = (Writer::default(), 0);
        // The budget is charged for each element, because each may repeat long declarations.
        let mut copy = |out: &mut Writer, elements: &[&Element<'_>], missing: &Scope<'_>| {
            elements.iter().try_for_each(|element| {
                element.copy(out, missing);
                budget.spend(out.len() - std::mem::replace(&mut paid, out.len()), SHARED)
            })
        };
        document.envelope.open(&mut out, &none);
        copy(&mut out, document.header.as_slice(), &none)?;
        document.body.open(&mut out, &none);
        self.operation.open(&mut out, &document.lifted);
        copy(
            &mut out,
            &document.core,
            &missing(&document.scope, &self.scope),
        )?;
        copy(&mut out, &self.core, &none)?;
        request.open(&mut out, &none);
        let mut taken: HashSet<_> = request.children.iter().map(Element::local_name).collect();
        for Source { parent, children } in &self.sources {
            let mut given = children.clone();
            given.retain(|child| !taken.contains(child.local_name()));
            if !given.is_empty() {
                let moved = missing(&parent.scope(&self.scope), &request.scope(&self.scope));
                copy(&mut out, &given, &moved)?;
                taken.extend(given.into_iter().map(Element::local_name));
            }
        }
        out.put(request.content);
        for element in [request, self.operation, document.body, document.envelope] {
            element.close(&mut out);
        }
        budget.spend(out.len() - paid, SHARED)?;
        Ok(out.take())
    }
}

/// Returns the call's own headers. If `SOAPAction` ends in `MultiOperation` or in an operation's
/// name, that is replaced by the call's operation.
fn headers(head: Head<'_>, name: &str, all: &[&Element<'_>]) -> Vec<(HeaderName, HeaderValue)> {
    let action = head.headers.get(SOAP_ACTION).and_then(|action| {
        let action = action.to_str().ok()?;
        let uri = action.trim_end_matches('"');
        let last = uri.rsplit(['/', '#', ':', '"']).next()?;
        if last != MULTI && all.iter().all(|operation| operation.local_name() != last) {
            return None;
        }
        let renamed = [&uri[..uri.len() - last.len()], name, &action[uri.len()..]].concat();
        Some((
            SOAP_ACTION,
            HeaderValue::from_bytes(renamed.as_bytes()).ok()?,
        ))
    });
    let media = (CONTENT_TYPE, HeaderValue::from_static(XML));
    [media].into_iter().chain(action).collect()
}
