//! Failures as Amazon's `Errors` blocks.

use http::StatusCode;

use super::document::{DECLARATION, Root, SOAP_END, open, open_soap, put_body};
use super::operation::XML;
use crate::error::Refusal;
use crate::model::Answer;
use crate::wire::Writer;
use crate::wire::xml::{Scope, missing, put_text};

/// The answer to a batch that is refused whole.
pub(super) fn refusal(refusal: Refusal, soap: bool) -> Answer {
    let mut out = Writer::default();
    out.put(DECLARATION);
    if soap {
        open_soap(&mut out, []);
        let is_ours = refusal.status().is_server_error();
        out.put("<soap:Fault><faultcode>soap:");
        out.put(if is_ours { "Server" } else { "Client" });
        put_text(out.put("</faultcode><faultstring>"), refusal.message());
        out.put("</faultstring><detail>");
    }
    put_refusal(&mut out, &refusal, "", &Scope::new());
    if soap {
        out.put("</detail></soap:Fault>").put(SOAP_END);
    }
    Answer::refusing(refusal, XML, out.take())
}

/// The block for a call that the layer answered.
pub(super) fn put_refusal(out: &mut Writer, refusal: &Refusal, namespace: &str, scope: &Scope<'_>) {
    open(out, "Errors", namespace, scope);
    put_text(out.put("<Error><Code>"), refusal.kind());
    put_text(out.put("</Code><Message>"), refusal.message());
    out.put("</Message></Error></Errors>");
}

/// The block for a call that failed: its own if it has one, or else one that holds its answer as
/// text.
pub(super) fn put_failure(
    out: &mut Writer,
    (status, body): (StatusCode, &[u8]),
    root: Option<&Root<'_>>,
    namespace: &str,
    scope: &Scope<'_>,
) {
    if let Some(root) = root {
        if root.element.local_name() == "Errors" {
            return root.copy(out, scope);
        } else if let Some(errors) = root.element.child("Errors") {
            return errors.copy(out, &missing(&root.inner(), scope));
        }
    }
    let scope = open(out, "Errors", namespace, scope);
    if root.and_then(|root| put_own(out, root, &scope)).is_none() {
        put_text(out.put("<Error><Code>"), Refusal::new(status, "").kind());
        out.put("</Code><Message>");
        if body.is_empty() {
            out.put("status ").put(status.as_str());
        }
        put_body(out, body);
        out.put("</Message></Error>");
    }
    out.put("</Errors>");
}

/// Writes the `Error` elements or the SOAP Fault that `root` is or holds, if it does.
fn put_own(out: &mut Writer, root: &Root<'_>, scope: &Scope<'_>) -> Option<()> {
    if root.element.local_name() == "Error" {
        root.copy(out, scope);
    } else if root.element.child("Error").is_some() {
        root.copy_children(out, scope, |_| true);
    } else {
        let plain = |name| Some(root.element.child(name)?.content).filter(|t| !t.contains('<'));
        let (code, message) = (plain("faultcode")?, plain("faultstring")?);
        out.put("<Error><Code>").put(code).put("</Code>");
        out.put("<Message>").put(message).put("</Message>");
        root.copy_children(out, scope, |name| name == "detail");
        out.put("</Error>");
    }
    Some(())
}
