//! Writes the outer elements of a merged XML response.

use std::collections::HashSet;

use bytes::Bytes;

use crate::runtime::YieldCounter;
use crate::wire::Writer;
use crate::wire::base64::Alphabet;
use crate::wire::xml::{Element, Scope, declare, missing, try_put_body};

pub(super) const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
pub(super) const SOAP_START: &str =
    r#"<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">"#;
pub(super) const SOAP_END: &str = "</soap:Body></soap:Envelope>";
pub(super) const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";

/// The element that holds a document's data: its root or, in SOAP, the element in its Body.
pub(super) struct Root<'a> {
    pub(super) element: &'a Element<'a>,
    /// The namespace declarations that are in scope around the element.
    pub(super) outer: Scope<'a>,
}

impl<'a> Root<'a> {
    pub(super) fn of(document: &'a Element<'a>, soap: bool) -> Option<Self> {
        if soap && document.local_name() == "Envelope" {
            return Self::in_body(document).map(|(_, root)| root);
        }
        Some(Self {
            element: document,
            outer: Scope::new(),
        })
    }

    /// Returns a SOAP envelope's Body and the element in it, if it holds exactly one.
    pub(super) fn in_body(envelope: &'a Element<'a>) -> Option<(&'a Element<'a>, Self)> {
        let body = envelope.child("Body")?;
        if body.child_count != 1 {
            return None;
        }
        let element = body.children.first()?;
        let outer = body.scope(&envelope.scope(&Scope::new()));
        Some((body, Self { element, outer }))
    }

    /// Returns the namespace declarations that are in scope inside the element.
    pub(super) fn inner(&self) -> Scope<'a> {
        self.element.scope(&self.outer)
    }

    /// Writes the element at a position where `scope` is in force.
    pub(super) fn copy(&self, out: &mut Writer, scope: &Scope<'_>) {
        self.element.copy(out, &missing(&self.outer, scope));
    }
}

/// Starts an element in `namespace`, and returns the scope inside it.
pub(super) fn open<'a>(
    out: &mut Writer,
    name: &str,
    namespace: &'a str,
    outer: &Scope<'a>,
) -> Scope<'a> {
    let mut scope = outer.clone();
    out.put("<").put(name);
    if scope.insert("", namespace).unwrap_or_default() != namespace {
        declare(out, "", namespace);
    }
    out.put(">");
    scope
}

/// Starts an envelope with each distinct header block of the `documents`, and returns the scope
/// in its Body.
pub(super) async fn open_soap<'a>(
    out: &mut Writer,
    documents: &[&'a Element<'a>],
) -> Scope<'static> {
    let (scope, mut seen) = (Scope::from([("soap", SOAP)]), HashSet::new());
    let mut yield_counter = YieldCounter::default();
    out.put(SOAP_START);
    for envelope in documents {
        let ("Envelope", Some(header)) = (envelope.local_name(), envelope.child("Header")) else {
            continue;
        };
        let moved = missing(&header.scope(&envelope.scope(&Scope::new())), &scope);
        for block in &header.children {
            let mut text = Writer::default();
            block.copy(&mut text, &moved);
            let text = text.take().into_bytes();
            yield_counter.spend(text.len()).await;
            if seen.is_empty() {
                out.put("<soap:Header>");
            }
            if seen.insert(text.clone()) {
                out.piece(&text);
            }
        }
    }
    if !seen.is_empty() {
        out.put("</soap:Header>");
    }
    out.put("<soap:Body>");
    scope
}

/// Writes `body` as text. If XML cannot hold it, it is written in a `Base64` element.
pub(super) fn put_body(out: &mut Writer, body: &Bytes) {
    if !try_put_body(out, body) {
        out.put("<Base64>")
            .base64(Alphabet::Standard, body)
            .put("</Base64>");
    }
}
