//! Merges the calls' answers into one well-formed document.

use std::collections::HashSet;

use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use super::{Operation, XML};
use crate::call::{Answer, Outcome};
use crate::error::Refusal;
use crate::format::json_answer::put_base64;
use crate::format::{Encode, Slot};
use crate::wire::Writer;
use crate::wire::xml::{Element, Scope, declare, is_char, missing, put_text, to_utf8};

const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";

/// Holds all answers until the end, as the root comes from the first that has one.
pub(super) struct Encoder {
    operations: Vec<Operation>,
    soap: bool,
    results: Vec<Result<(http::StatusCode, Bytes), Refusal>>,
}

/// An element, and the scope that it stands in.
type Placed<'d, 'a> = (&'d Element<'a>, Scope<'a>);

struct Call<'d, 'a> {
    result: &'d Result<(http::StatusCode, Bytes), Refusal>,
    /// The document's root or, in SOAP, the element in its Body.
    root: Option<Placed<'d, 'a>>,
}

impl Encoder {
    pub(super) fn new(operations: Vec<Operation>, soap: bool) -> Self {
        Self {
            operations,
            soap,
            results: Vec::new(),
        }
    }
}

impl Encode for Encoder {
    fn slot(&mut self, _: Slot<'_>, outcome: Outcome, _: &mut Writer) {
        self.results.push(match outcome {
            Outcome::Answered(answer) => Ok((answer.status, answer.body.into_bytes())),
            Outcome::Refused(refusal) | Outcome::Unanswered(refusal) => Err(refusal),
        });
    }

    fn finish(&mut self, out: &mut Writer) {
        let levels = if self.soap { 4 } else { 2 };
        let texts: Vec<_> = (self.results.iter())
            .map(|result| to_utf8(&result.as_ref().ok()?.1).ok())
            .collect();
        let documents: Vec<_> = (texts.iter())
            .map(|text| {
                Element::parse(std::str::from_utf8(text.as_ref()?).ok()?, levels, 200_000).ok()
            })
            .collect();
        let calls: Vec<_> = (self.results.iter().zip(&documents))
            .map(|(result, document)| Call {
                result,
                root: document.as_ref().and_then(|root| unwrap(root, self.soap)),
            })
            .collect();
        let mut scope = Scope::new();
        out.put(DECLARATION);
        if self.soap {
            scope.insert("soap", SOAP);
            open_soap(out, documents.iter().flatten(), &scope);
        }
        let several = self.operations.len() > 1;
        if several {
            let first = calls.iter().find_map(Call::data);
            let own = first.map(|(root, outer)| root.namespace(&root.scope(outer)));
            let namespace = own.unwrap_or(&self.operations[0].namespace);
            open(out, "MultiOperationResponse", namespace, &scope);
            scope.insert("", namespace);
        }
        let mut rest = &calls[..];
        for operation in &self.operations {
            let own;
            (own, rest) = rest.split_at(operation.calls);
            put_operation(out, operation, own, &scope);
        }
        out.put(if several {
            "</MultiOperationResponse>"
        } else {
            ""
        });
        out.put(if self.soap {
            "</soap:Body></soap:Envelope>"
        } else {
            ""
        });
    }
}

fn unwrap<'d, 'a>(root: &'d Element<'a>, soap: bool) -> Option<Placed<'d, 'a>> {
    if !soap || root.local_name() != "Envelope" {
        return Some((root, Scope::new()));
    }
    let body = root.child("Body")?;
    let [inner] = &body.children[..] else {
        return None;
    };
    Some((inner, body.scope(&root.scope(&Scope::new()))))
}

/// Starts an envelope with each distinct header block of the `documents`.
fn open_soap<'a>(
    out: &mut Writer,
    documents: impl Iterator<Item = &'a Element<'a>>,
    scope: &Scope<'_>,
) {
    declare(out.put("<soap:Envelope"), "soap", SOAP);
    out.put(">");
    let mut seen = HashSet::new();
    for envelope in documents.filter(|root| root.local_name() == "Envelope") {
        let Some(header) = envelope.child("Header") else {
            continue;
        };
        let moved = missing(&header.scope(&envelope.scope(&Scope::new())), scope);
        for block in &header.children {
            let mut text = Writer::default();
            block.copy(&mut text, &moved);
            let text = text.take().into_bytes();
            out.put(if seen.is_empty() { "<soap:Header>" } else { "" });
            if seen.insert(text.clone()) {
                out.piece(text);
            }
        }
    }
    out.put(if seen.is_empty() {
        ""
    } else {
        "</soap:Header>"
    })
    .put("<soap:Body>");
}

fn open(out: &mut Writer, name: &str, namespace: &str, scope: &Scope<'_>) {
    out.put("<").put(name);
    if scope.get("").copied().unwrap_or_default() != namespace {
        declare(out, "", namespace);
    }
    out.put(">");
}

impl<'d, 'a> Call<'d, 'a> {
    fn succeeded(&self) -> bool {
        self.result
            .as_ref()
            .is_ok_and(|(status, _)| status.is_success())
    }

    fn data(&self) -> Option<&Placed<'d, 'a>> {
        self.root.as_ref().filter(|_| self.succeeded())
    }
}

fn put_operation<'a>(
    out: &mut Writer,
    operation: &'a Operation,
    calls: &[Call<'_, 'a>],
    outer: &Scope<'a>,
) {
    let first = calls.iter().find_map(Call::data);
    let (name, namespace, mut scope) = match first {
        Some((root, from)) => {
            root.open(out, &missing(from, outer));
            let mut scope = outer.clone();
            scope.insert("", "");
            scope.extend(root.scope(from));
            (root.name.to_owned(), root.namespace(&scope), scope)
        }
        None => {
            let name = format!("{}Response", operation.name);
            open(out, &name, &operation.namespace, outer);
            (name, &*operation.namespace, outer.clone())
        }
    };
    if first.is_none() {
        scope.insert("", namespace);
    }
    // The description of the request stands once, before all results.
    let is_preface = |child: &&Element<'_>| child.local_name() == "OperationRequest";
    let mergeable = |root: &Element<'_>| {
        first.is_some_and(|(first, _)| first.local_name() == root.local_name())
            && !root.children.is_empty()
            && !root.has_text()
    };
    if let Some((root, from)) = first.filter(|(root, _)| mergeable(root)) {
        let moved = missing(&root.scope(from), &scope);
        root.children
            .iter()
            .filter(is_preface)
            .for_each(|child| child.copy(out, &moved));
    }
    for call in calls {
        match (call.data(), call.result) {
            (Some((root, from)), _) if mergeable(root) => {
                let moved = missing(&root.scope(from), &scope);
                (root.children.iter().filter(|child| !is_preface(child)))
                    .for_each(|child| child.copy(out, &moved));
            }
            (Some((root, from)), _) => root.copy(out, &missing(from, &scope)),
            (None, Ok((_, body))) if call.succeeded() => {
                open(out, "Text", namespace, &scope);
                put_body(out, body);
                out.put("</Text>");
            }
            _ => put_failure(out, call, namespace, &scope),
        }
    }
    out.put("</").put(name).put(">");
}

/// The call's own error block if it has one, or else one that holds its answer as text.
fn put_failure(out: &mut Writer, call: &Call<'_, '_>, namespace: &str, scope: &Scope<'_>) {
    if let Some((root, from)) = &call.root {
        if root.local_name() == "Errors" {
            return root.copy(out, &missing(from, scope));
        } else if let Some(errors) = root.child("Errors") {
            return errors.copy(out, &missing(&root.scope(from), scope));
        }
    }
    open(out, "Errors", namespace, scope);
    let mut scope = scope.clone();
    scope.insert("", namespace);
    let child = |name| call.root.as_ref().and_then(|(root, _)| root.child(name));
    let plain = |name| {
        child(name)
            .map(|field| field.content)
            .filter(|text| !text.contains('<'))
    };
    match (
        call.result,
        &call.root,
        child("Error"),
        plain("faultcode").zip(plain("faultstring")),
    ) {
        (Err(refusal), ..) => put_error(out, refusal),
        (_, Some((root, from)), ..) if root.local_name() == "Error" => {
            root.copy(out, &missing(from, &scope))
        }
        (_, Some((root, from)), Some(_), _) => {
            let moved = missing(&root.scope(from), &scope);
            root.children
                .iter()
                .for_each(|child| child.copy(out, &moved));
        }
        (_, Some((root, from)), _, Some((code, message))) => {
            out.put("<Error><Code>")
                .put(code)
                .put("</Code><Message>")
                .put(message)
                .put("</Message>");
            child("detail").inspect(|detail| detail.copy(out, &missing(&root.scope(from), &scope)));
            out.put("</Error>");
        }
        (Ok((status, body)), ..) => {
            put_text(out.put("<Error><Code>"), Refusal::new(*status, "").kind())
                .put("</Code><Message>");
            put_body(
                if body.is_empty() {
                    out.put("status ").put(status.as_str())
                } else {
                    out
                },
                body,
            );
            out.put("</Message></Error>");
        }
    }
    out.put("</Errors>");
}

/// Writes `body` as text or, if XML cannot hold it, in a `Base64` element.
fn put_body(out: &mut Writer, body: &[u8]) {
    match std::str::from_utf8(body) {
        Ok(text) if text.chars().all(is_char) => put_text(out, text),
        _ => {
            put_base64(out.put("<Base64>"), &STANDARD, body);
            out.put("</Base64>")
        }
    };
}

fn put_error(out: &mut Writer, refusal: &Refusal) {
    put_text(out.put("<Error><Code>"), refusal.kind()).put("</Code><Message>");
    put_text(out, refusal.message()).put("</Message></Error>");
}

/// The answer to a batch that is refused whole.
pub(super) fn refusal(refusal: Refusal, soap: bool) -> Answer {
    let mut out = Writer::default();
    out.put(DECLARATION);
    if soap {
        open_soap(&mut out, std::iter::empty(), &Scope::new());
        let side = if refusal.status().is_server_error() {
            "Server"
        } else {
            "Client"
        };
        out.put("<soap:Fault><faultcode>soap:")
            .put(side)
            .put("</faultcode><faultstring>");
        put_text(&mut out, refusal.message()).put("</faultstring><detail>");
    }
    put_error(out.put("<Errors>"), &refusal);
    out.put("</Errors>");
    if soap {
        out.put("</detail></soap:Fault></soap:Body></soap:Envelope>");
    }
    Answer::refusing(refusal, XML, out.take())
}
