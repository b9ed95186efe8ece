//! Writes failures as Amazon's `Errors` blocks, and as SOAP Faults.

use bytes::Bytes;
use http::StatusCode;

use super::document::{DECLARATION, Root, SOAP_END, SOAP_START, open, put_body};
use super::encode::Outline;
use crate::error::Refusal;
use crate::model::BufferedResponse;
use crate::wire::Writer;
use crate::wire::media::XML;
use crate::wire::xml::{Scope, missing, put_text};

/// Returns the response to a query batch that is rejected as a whole.
pub(super) fn refusal(refusal: Refusal) -> BufferedResponse {
    let mut out = Writer::default();
    put_refusal(out.put(DECLARATION), &refusal, "", &Scope::new());
    BufferedResponse::refusing(refusal, XML, out.take())
}

/// Returns the response to a SOAP batch that is rejected as a whole.
pub(super) fn fault(refusal: Refusal) -> BufferedResponse {
    let mut out = Writer::default();
    out.put(DECLARATION)
        .put(SOAP_START)
        .put("<soap:Body><soap:Fault><faultcode>soap:");
    out.put(if refusal.status().is_server_error() {
        "Server"
    } else {
        "Client"
    });
    put_text(out.put("</faultcode><faultstring>"), refusal.message());
    put_refusal(
        out.put("</faultstring><detail>"),
        &refusal,
        "",
        &Scope::new(),
    );
    out.put("</detail></soap:Fault>").put(SOAP_END);
    // SOAP 1.1 uses 500 for every fault in an envelope. Other statuses are about HTTP itself.
    let is_in_envelope = refusal.status() == StatusCode::BAD_REQUEST && !refusal.is_unreadable();
    let mut response = BufferedResponse::refusing(refusal, XML, out.take());
    if is_in_envelope {
        response.status = StatusCode::INTERNAL_SERVER_ERROR;
    }
    response
}

/// Returns whether `root` is the Fault for a header block that the service does not understand. All
/// calls share such a block.
pub(super) fn is_must_understand(root: &Root<'_>) -> bool {
    let code = root
        .element
        .child("faultcode")
        .map_or("", |code| code.content.trim());
    let local = code.split_once(':').map_or(code, |(_, local)| local);
    root.element.local_name() == "Fault" && local.split('.').next() == Some("MustUnderstand")
}

/// Writes the error block of a call that the layer has rejected.
pub(super) fn put_refusal(out: &mut Writer, refusal: &Refusal, namespace: &str, scope: &Scope<'_>) {
    open(out, "Errors", namespace, scope);
    put_text(out.put("<Error><Code>"), refusal.kind());
    put_text(out.put("</Code><Message>"), refusal.message());
    out.put("</Message></Error></Errors>");
}

/// A call whose status is not 2xx.
pub(super) struct Failure<'a> {
    pub(super) status: StatusCode,
    pub(super) body: &'a Bytes,
    pub(super) outline: Option<&'a Outline<'a>>,
}

impl Failure<'_> {
    /// Writes the call's own error block if it has one, or else a block that holds its response as
    /// text.
    pub(super) async fn put(&self, out: &mut Writer, namespace: &str, scope: &Scope<'_>) {
        if let Some((outline, root)) = self.outline.zip(self.outline.and_then(Outline::root)) {
            if root.element.local_name() == "Errors" {
                return outline.copy_root(out, &root, scope);
            } else if let Some(errors) = root.element.child("Errors") {
                return outline.copy(out, errors, &missing(&root.inner(), scope));
            }
        }
        let scope = open(out, "Errors", namespace, scope);
        if self.put_own(out, &scope).await.is_none() {
            put_text(
                out.put("<Error><Code>"),
                Refusal::new(self.status, "").kind(),
            );
            out.put("</Code><Message>");
            if self.body.is_empty() {
                out.put("status ").put(self.status.as_str());
            }
            put_body(out, self.body);
            out.put("</Message></Error>");
        }
        out.put("</Errors>");
    }

    /// Writes the `Error` elements or the SOAP Fault in the call's response, if it has any.
    async fn put_own(&self, out: &mut Writer, scope: &Scope<'_>) -> Option<()> {
        let outline = self.outline?;
        let root = outline.root()?;
        if root.element.local_name() == "Error" {
            outline.copy_root(out, &root, scope);
            return Some(());
        }
        let moved = outline.moved(&root, scope)?;
        if root.element.child("Error").is_some() {
            outline
                .copy_children(out, root.element, &moved, |_| true)
                .await;
            return Some(());
        }
        let plain = |name| Some(root.element.child(name)?.content).filter(|t| !t.contains('<'));
        let (code, message) = (plain("faultcode")?, plain("faultstring")?);
        out.put("<Error><Code>").put(code).put("</Code>");
        out.put("<Message>").put(message).put("</Message>");
        outline
            .copy_children(out, root.element, &moved, |name| name == "detail")
            .await;
        out.put("</Error>");
        Some(())
    }
}
